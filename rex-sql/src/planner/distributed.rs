//! Hands a statement's query to the cluster. What explains or writes its rows stays here.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::logical_expr::{ExplainFormat, LogicalPlan};
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::explain::ExplainExec;
use rex_core::handlers::Handler;
use rex_physical::plan::Plan;

use super::Planning;
use crate::cluster::{Cluster, Request};

/// The loops of `logical` have been planned already.
pub async fn plan(
    planning: &Planning<'_>,
    cluster: &dyn Cluster,
    logical: &LogicalPlan,
    handlers: Vec<Handler>,
) -> Result<Plan> {
    let Planning { inner, state, .. } = planning;
    let is_explained = matches!(logical, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_));
    let distribute = async |mut plan: Plan| {
        let mut above = Vec::new();
        while plan.is::<AnalyzeExec>() || plan.is::<DataSinkExec>() {
            let input = Arc::clone(plan.children()[0]);
            above.push(std::mem::replace(&mut plan, input));
        }
        let request =
            Request { plan, handlers, is_explained, destination: state.config().get_extension() };
        let distributed = cluster.distribute(request, state).await?;
        above.into_iter().try_rfold(distributed, |input, parent| -> Result<_> {
            Ok(parent.map_children(|_| Ok(Transformed::yes(Arc::clone(&input))))?.data)
        })
    };
    let planned = inner.create_physical_plan(logical, state).await?;
    let (LogicalPlan::Explain(explain), Some(exec)) =
        (logical, planned.downcast_ref::<ExplainExec>())
    else {
        return distribute(planned).await;
    };
    let is_final = |text: &StringifiedPlan| text.plan_type == PlanType::FinalPhysicalPlan;
    let mut texts = exec.stringified_plans().to_vec();
    if let Some(text) = texts.iter_mut().find(|text| is_final(text)) {
        let plan = distribute(inner.create_physical_plan(&explain.plan, state).await?).await?;
        text.plan = Arc::new(match explain.explain_format {
            ExplainFormat::Tree => displayable(&*plan).tree_render().to_string(),
            _ => displayable(&*plan).indent(explain.verbose).to_string(),
        });
    }
    Ok(Arc::new(ExplainExec::new(Arc::clone(explain.schema.inner()), texts, exec.verbose())))
}
