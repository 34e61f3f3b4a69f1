//! Receives rows that replace those of their keys, and tells the removals to whoever needs them.

use std::sync::Arc;

use datafusion::common::Result;
use rex_core::{Merge, Rules, Tolerance, View};

use super::exchange::Receiver;
use crate::operators::{Operator, Scan, Shape, Sink, Wants};
use crate::relation::Relation;
use crate::run::Run;
use crate::state::persist::Persist;

pub struct Mirror {
    receiver: Receiver,
    key: Vec<usize>,
    /// A kernel asks only for additions, and then no row is kept.
    rows: Option<(Arc<Relation>, Scan)>,
}

impl Mirror {
    pub fn new(receiver: Receiver, key: Vec<usize>) -> Self {
        Self { receiver, key, rows: None }
    }

    fn no_rows(&self, run: &Run) -> Result<(Arc<Relation>, Scan)> {
        let rules = Rules {
            name: "broadcast rows".to_owned(),
            schema: Arc::clone(&self.receiver.schema),
            key: self.key.clone(),
            merge: Merge::Replace,
            tolerance: Tolerance::Absolute(0.0),
            limit: None,
            annotated: false,
        };
        let relation = Arc::new(Relation::new(run, rules)?.spilling(run));
        let scan = Scan::new(&relation, View::Current, Arc::clone(&self.receiver.schema), None);
        Ok((relation, scan))
    }
}

impl Operator for Mirror {
    fn advance(&mut self, run: &Run, wants: Wants, sink: Sink) -> Result<()> {
        if wants == Wants::Additions {
            return self.receiver.advance(run, wants, sink);
        }
        let rows = self.rows.take().map_or_else(|| self.no_rows(run), Ok)?;
        let (relation, scan) = self.rows.insert(rows);
        self.receiver.advance(run, Wants::Additions, &|new| relation.merge(&new.batch, None, 0))?;
        relation.commit(run)?;
        scan.advance(run, wants, sink)
    }

    fn shape(&self) -> Shape {
        Shape::keyed(self.key.clone(), true)
    }

    fn persist(&mut self, persist: &mut Persist) -> Result<()> {
        self.rows = None;
        persist.only_clear()
    }
}
