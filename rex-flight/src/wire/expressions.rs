//! Expressions as bytes. What the requestor has worked out, such as `iteration()` or a scalar
//! subquery, travels as its value.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, internal_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::aggregate::LoweredAggregate;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr_with_converter;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalPlanNodeExt,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};
use prost::Message;
use rex_core::handlers::Handler;
use rex_physical::functions::ScalarSlot;
use rex_physical::plan::Plan;
use rex_physical::shard::Wire;

use super::codec::{Nodes, Reader, write_plan};

type Expr = Arc<dyn PhysicalExpr>;

pub struct WithValues;

fn value_of(expr: &Expr) -> Option<Result<ScalarValue>> {
    if expr.is::<ScalarSubqueryExpr>() {
        let nothing = RecordBatch::new_empty(Arc::new(Schema::empty()));
        // It has no value yet when a plan is only checked.
        return Some(match expr.evaluate(&nothing) {
            Ok(ColumnarValue::Scalar(value)) => Ok(value),
            _ => expr.data_type(&nothing.schema()).and_then(|to| ScalarValue::try_new_null(&to)),
        });
    }
    expr.downcast_ref::<ScalarFunctionExpr>()?.fun().inner().downcast_ref().map(ScalarSlot::value)
}

impl PhysicalProtoConverterExtension for WithValues {
    fn proto_to_execution_plan(
        &self,
        proto: &PhysicalPlanNode,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Plan> {
        self.default_proto_to_execution_plan(proto, context)
    }

    fn execution_plan_to_proto(
        &self,
        plan: &Plan,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalPlanNode> {
        PhysicalPlanNode::try_from_physical_plan_with_converter(Arc::clone(plan), codec, self)
    }

    fn proto_to_physical_expr(
        &self,
        proto: &PhysicalExprNode,
        input: &Schema,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> Result<Expr> {
        self.default_proto_to_physical_expr(proto, input, context)
    }

    fn physical_expr_to_proto(
        &self,
        expr: &Expr,
        codec: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalExprNode> {
        let value = value_of(expr).transpose()?.map(|value| Arc::new(Literal::new(value)) as Expr);
        serialize_physical_expr_with_converter(value.as_ref().unwrap_or(expr), codec, self)
    }
}

fn decode(bytes: &[u8]) -> Result<PhysicalExprNode> {
    PhysicalExprNode::decode(bytes)
        .map_err(|_| exec_datafusion_err!("an expression is nested too deeply to be sent"))
}

impl Wire for Reader {
    fn write_expr(&self, expr: &Expr) -> Result<Vec<u8>> {
        let bytes = WithValues.physical_expr_to_proto(expr, &Nodes(None))?.encode_to_vec();
        decode(&bytes).map(|_| bytes)
    }

    fn read_expr(&self, bytes: &[u8], input: &Schema) -> Result<Expr> {
        let nodes = Nodes(Some(self.clone()));
        let context = PhysicalPlanDecodeContext::new(&self.task, &nodes);
        WithValues.proto_to_physical_expr(&decode(bytes)?, input, &context)
    }

    /// Only a whole plan can carry an aggregate.
    fn write_aggregate(&self, function: &LoweredAggregate, input: &SchemaRef) -> Result<Vec<u8>> {
        let (calls, filters) =
            (vec![Arc::clone(&function.aggregate)], vec![function.filter.clone()]);
        let (rows, groups) =
            (Arc::new(EmptyExec::new(Arc::clone(input))), PhysicalGroupBy::default());
        let exec = AggregateExec::try_new(
            AggregateMode::Single,
            groups,
            calls,
            filters,
            rows,
            Arc::clone(input),
        )?;
        write_plan(Arc::new(exec))
    }

    fn read_aggregate(&self, bytes: &[u8]) -> Result<LoweredAggregate> {
        let plan = self.read_plan(bytes)?;
        let Some(exec) = plan.downcast_ref::<AggregateExec>() else {
            return internal_err!("{} is no aggregate", plan.name());
        };
        let (aggregate, filter) = (Arc::clone(&exec.aggr_expr()[0]), exec.filter_expr()[0].clone());
        Ok(LoweredAggregate { order_bys: aggregate.order_bys().to_vec(), aggregate, filter })
    }

    fn handler(&self, name: &str) -> Result<Handler> {
        let found =
            self.handlers.iter().flat_map(Handler::family).find(|handler| handler.name() == name);
        found
            .cloned()
            .ok_or_else(|| exec_datafusion_err!("the query did not bring the handler {name}"))
    }
}
