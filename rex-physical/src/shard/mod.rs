//! A loop split over workers. Nothing here touches a network.
//!
//! ```text
//!  shard 0   scan ► join ► partial sum ─┬─► combine ► merge
//!                                       ╳   rehash
//!  shard 1   scan ► join ► partial sum ─┴─► combine ► merge
//! ```
//!
//! `distribute` decides where each operator's rows must be, and puts an exchange wherever they are
//! not. Exchanges cut a step into *parts*. Each [`Shard`] holds the state of every part for one
//! partition of the keys, and runs a part when it is given that part's input. The [`Schedule`] tells
//! the requestor which parts feed which.

mod aggregates;
mod blueprint;
mod by_target;
mod combine;
mod costs;
mod delivery;
mod distribute;
mod exchange;
mod joins;
mod mirror;
mod parts;
mod plan;
mod route;
mod running;
mod schedule;
mod spread;
mod unique;

pub use self::blueprint::Wire;
pub use self::costs::{JoinSizes, Machine};
pub(crate) use self::delivery::{Delivery, checksum};
pub use self::distribute::{Layout, Purpose, ShardedLoop};
pub(crate) use self::parts::Parts;
pub(crate) use self::plan::{Sharded, is_broadcast_of_rows};
pub(crate) use self::route::hash_rows;
pub use self::route::{Route, is_stably_hashed, routing_functions};
pub use self::running::{Inputs, Merged, Shard, Start};
pub use self::schedule::{Held, Load, Need, Part, Schedule};
pub use self::spread::{Spread, hashed_column};
