//! The Flight SQL server and the cluster. They belong to the `rex` command and the Python package,
//! and are not a stable Rust interface.
//!
//! The cluster is `requestor` and `worker`, with `wire` between them. The rest is the server:
//!
//! ```text
//! server ─► auth ─► service ─┬─► statements ─► policy ─► Session ─► results
//! socket,   who is   one     ├─► actions, ingest         files: the only way to the disk
//! TLS       calling  call    └─► metadata
//! ```
//!
//! Calls are served on threads that run no query. Queries run on the `engine`'s.

mod actions;
mod auth;
mod clients;
mod commands;
mod connection;
mod engine;
mod expiring;
mod files;
mod ingest;
mod metadata;
mod options;
mod policy;
mod prepared;
mod queries;
mod requestor;
mod results;
mod routes;
mod server;
mod service;
mod session_options;
mod statements;
mod status;
mod wire;
mod worker;

pub use auth::Credentials;
pub use options::{Limits, Options, Tls};
pub use requestor::Cluster;
pub use server::Server;
pub use wire::link::Security;
pub use worker::{Interrupt, Unpack, Worker, WorkerOptions};
