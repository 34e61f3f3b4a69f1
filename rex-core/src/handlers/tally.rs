//! What a handler counts as it runs. Workers send theirs to the requestor when a query ends.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

/// By group and name.
pub type Counts = BTreeMap<(String, String), i64>;

#[derive(Default)]
pub struct Tally {
    counts: Mutex<Counts>,
    whole: Option<Arc<Self>>,
}

impl Tally {
    /// An empty one, whose counts are added to this one too.
    pub fn part(self: &Arc<Self>) -> Self {
        Self { counts: Mutex::default(), whole: Some(Arc::clone(self)) }
    }

    pub fn add(&self, more: &Counts) {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        for (name, &count) in more {
            let total = counts.entry(name.clone()).or_default();
            // As Java's long does.
            *total = total.wrapping_add(count);
        }
        self.whole.iter().for_each(|whole| whole.add(more));
    }

    pub fn counts(&self) -> Counts {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
