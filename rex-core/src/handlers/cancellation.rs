//! How a handler that waits for another process learns that its query has been cancelled.

use std::cell::RefCell;
use std::sync::Arc;

pub type IsCancelled = Arc<dyn Fn() -> bool + Send + Sync>;

thread_local! {
    static WATCHED: RefCell<Option<IsCancelled>> = const { RefCell::new(None) };
}

/// Whether the query that this thread works for has been cancelled.
pub fn is_cancelled() -> bool {
    WATCHED.with_borrow(|watched| watched.as_ref().is_some_and(|is_cancelled| is_cancelled()))
}

/// While it lives, its thread works for one query.
pub struct Watch(Option<IsCancelled>);

impl Watch {
    pub fn begin(is_cancelled: IsCancelled) -> Self {
        Self(WATCHED.replace(Some(is_cancelled)))
    }

    /// For a thread that ends with its query.
    pub fn for_life(is_cancelled: IsCancelled) {
        WATCHED.set(Some(is_cancelled));
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        WATCHED.set(self.0.take());
    }
}
