//! From a blueprint to the plans of one shard.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use rex_core::Rules;

use super::{Blueprint, JOIN_TYPES, Kind, Node, Wire, Written, paired};
use crate::exprs::Expr;
use crate::functions::as_operators;
use crate::handlers::Using;
use crate::plan::{AggregateCall, AggregateSpec, DeltaExec, JoinSpec, Member, Operation, Plan};
use crate::run::Run;
use crate::shard::distribute::sharded;
use crate::shard::{Delivery, Route, Sharded};
use crate::state::persist::{Packed, from_bytes};

pub struct Built {
    pub members: Vec<Member>,
    pub inputs: Vec<Plan>,
    pub deliveries: BTreeMap<usize, Delivery>,
    pub saves_operators: bool,
}

impl Built {
    /// Delivered rows come in `lanes` partitions.
    pub fn new(bytes: &[u8], wire: &dyn Wire, run: &Run, lanes: usize) -> Result<Self> {
        let Blueprint { members: prints, saves_operators } = from_bytes(bytes)?;
        let (mut members, mut inputs, mut deliveries) = (Vec::new(), Vec::new(), BTreeMap::new());
        for print in prints {
            let rules = Rules {
                name: print.name,
                schema: print.schema.unpack_schema()?,
                key: print.key,
                merge: print.merge,
                tolerance: print.tolerance,
                limit: None,
                annotated: print.annotated,
            };
            let fields =
                |packed: Packed| packed.unpack_schema().map(|schema| schema.fields().clone());
            let using = print.using.map(|(name, values, arguments)| -> Result<_> {
                Ok(Using {
                    handler: wire.handler(&name)?,
                    values: fields(values)?,
                    arguments: fields(arguments)?,
                })
            });
            let has_condition = print.plans.len() > 2;
            let mut reader =
                Reader { wire, run, lanes, rules: &rules, deliveries: &mut deliveries };
            for node in print.plans {
                inputs.push(reader.plan(node)?);
            }
            members.push(Member { rules, has_condition, using: using.transpose()? });
        }
        Ok(Self { members, inputs, deliveries, saves_operators })
    }
}

struct Reader<'a> {
    wire: &'a dyn Wire,
    run: &'a Run,
    lanes: usize,
    rules: &'a Rules,
    deliveries: &'a mut BTreeMap<usize, Delivery>,
}

impl Reader<'_> {
    fn expr(&self, bytes: &[u8], input: &Schema) -> Result<Expr> {
        as_operators(self.wire.read_expr(bytes, input)?)
    }

    fn exprs(&self, all: &[Written], input: &Plan) -> Result<Vec<Expr>> {
        all.iter().map(|bytes| self.expr(bytes, &input.schema())).collect()
    }

    fn optional(&self, bytes: Option<Written>, input: &Schema) -> Result<Option<Expr>> {
        bytes.map(|bytes| self.expr(&bytes, input)).transpose()
    }

    fn plan(&mut self, node: Node) -> Result<Plan> {
        let schema = node.schema.unpack_schema()?;
        let inputs = node.inputs.into_iter().map(|input| self.plan(input));
        let inputs = inputs.collect::<Result<Vec<_>>>()?;
        let input = |at: usize| Arc::clone(&inputs[at]);
        let plain = |operation| DeltaExec::plan(operation, inputs.clone(), &schema);
        Ok(match node.kind {
            Kind::Scan(relation, view) => DeltaExec::scan(relation, "", view, &schema),
            Kind::Once => plain(Operation::Once),
            Kind::Project(exprs) => {
                DeltaExec::project(input(0), self.exprs(&exprs, &inputs[0])?, &schema)?
            }
            Kind::Filter(predicate) => plain(Operation::Filter(self.expr(&predicate, &schema)?)),
            Kind::Union => plain(Operation::Union),
            Kind::Join { join_type, keys, nulls_equal, filter } => {
                let spec = JoinSpec {
                    join_type: JOIN_TYPES[join_type],
                    left_keys: self.exprs(&keys[0], &inputs[0])?,
                    right_keys: self.exprs(&keys[1], &inputs[1])?,
                    nulls_equal,
                    filter: self.optional(filter, &paired(&inputs[0], &inputs[1]))?,
                    sizes: None,
                    reason: None,
                };
                DeltaExec::join(input(0), input(1), spec, &schema)?
            }
            Kind::Aggregate { keys, calls } => {
                let call = |(function, arguments, filter): (_, Vec<_>, _)| {
                    let filter = self.optional(filter, &inputs[0].schema())?;
                    Ok(AggregateCall {
                        function,
                        arguments: self.exprs(&arguments, &inputs[0])?,
                        filter,
                    })
                };
                let calls = calls.into_iter().map(call).collect::<Result<_>>()?;
                let spec = AggregateSpec { keys: self.exprs(&keys, &inputs[0])?, calls };
                DeltaExec::aggregate(input(0), spec, &schema)?
            }
            Kind::Rerun => plain(Operation::Rerun { inputs: Vec::new(), always: false }),
            Kind::Scalars => plain(Operation::Scalars(Vec::new())),
            Kind::ForMerge => DeltaExec::for_merge(input(0), self.rules)?,
            Kind::Handled(print) => {
                DeltaExec::handled(print.spec(self.wire)?, inputs.clone(), &schema)
            }
            // Only the requestor follows routes.
            Kind::Exchange(exchange) => {
                sharded(Sharded::Exchange(exchange, Route::Gather), input(0), &schema)
            }
            Kind::Deliver(id) => {
                let delivery = Delivery::new(self.run, schema, self.lanes);
                self.deliveries.insert(id, delivery.clone());
                Arc::new(delivery)
            }
            Kind::Hold(id) => sharded(Sharded::Hold { id }, input(0), &schema),
            Kind::First => sharded(Sharded::First(String::new()), input(0), &schema),
        })
    }
}
