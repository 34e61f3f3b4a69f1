//! All the Rust tests, through the `Session` API and the real command.

mod api;
mod command;
mod counters;
mod declarations;
mod files;
mod generated;
mod handlers;
mod limits;
mod optimizer;
mod sequential;
mod sharing;
mod sqllogic;
mod support;
mod text;
mod workers;
