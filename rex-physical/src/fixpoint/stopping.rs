//! When a loop ends.

use datafusion::common::{Result, exec_err};
use rex_core::Rules;

use crate::checkpoint::Position;
use crate::plan::LoopSpec;

impl LoopSpec {
    /// Where a loop stands once its bases are merged.
    pub fn beginning(&self) -> Position {
        let changed = vec![0; self.members.len()];
        Position { stratum: 0, is_done: self.has_settled(0, &changed), changed }
    }

    /// Whether the loop ends after `stratum`, whatever its conditions say. `changed` has the rows
    /// that each member passed on.
    pub fn has_settled(&self, stratum: u64, changed: &[usize]) -> bool {
        let limit = self.members.iter().filter_map(|member| member.rules.limit).min();
        limit == Some(stratum) || stratum > 0 && changed.iter().all(|&rows| rows == 0)
    }

    /// Fails if a loop that has not ended after `stratum` may not go on.
    pub fn check_may_go_on(&self, stratum: u64, changed: &[usize]) -> Result<()> {
        let changing = self.members.iter().zip(changed).find(|(_, changed)| **changed > 0);
        let Some((member, changed)) = changing.filter(|_| stratum >= self.settings.max_iterations)
        else {
            return Ok(());
        };
        let (name, rows) =
            (&member.rules.name, if *changed == 1 { "row was" } else { "rows were" });
        exec_err!(
            "fixpoint {name} did not settle within rex.max_iterations = {stratum}: \
             {changed} {rows} still changing. Add TOLERANCE, OR AFTER n ITERATIONS or \
             OR WHEN, or raise the setting"
        )
    }
}

pub fn several_rows_in_condition<T>(rules: &Rules) -> Result<T> {
    exec_err!(
        "the OR WHEN query of fixpoint {} gave more than one row; \
         combine them with bool_and(...) or bool_or(...)",
        rules.name
    )
}
