//! Plans as bytes.
//!
//! datafusion-distributed would encode a stage itself, without our say in its expressions. So it is
//! given a stage that is sealed in one leaf, which the worker opens.

use std::sync::Arc;

use datafusion::common::parsers::CompressionTypeVariant;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_datafusion_err, internal_err, plan_err};
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ScalarUDF;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use rex_core::handlers::Handler;
use rex_physical::functions::Ranked;
use rex_physical::plan::{HandlerExec, Plan, bare_properties};
use rex_physical::{Packed, from_bytes, to_bytes};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Batches;
use super::exec::{Exec, Node, partition_count};
use super::expressions::WithValues;
use super::messages::Turn;
use super::resident::Resident;
use crate::worker::open_stage;

/// The nodes that DataFusion cannot encode.
#[derive(Clone, Serialize, Deserialize)]
enum Written {
    Stage(ByteBuf),
    Resident(Resident),
    Turn(Turn),
    Handled(ByteBuf),
    /// Of the file scan beneath it, which DataFusion encodes without.
    Compression(String),
}

impl Node for Written {
    fn name(&self) -> &str {
        "WrittenExec"
    }

    fn execute(_: &Exec<Self>, _: usize, _: Arc<TaskContext>) -> Result<Batches> {
        internal_err!("an encoded plan was run")
    }
}

#[derive(Serialize, Deserialize)]
enum Envelope {
    Own { node: Written, schema: Packed, partitions: usize },
    Distributed(ByteBuf),
}

impl Envelope {
    fn own(node: Written, plan: &Plan) -> Result<Self> {
        Ok(Self::Own {
            node,
            schema: Packed::schema(&plan.schema())?,
            partitions: partition_count(plan),
        })
    }
}

pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub fn write_plan(plan: Plan) -> Result<Vec<u8>> {
    let noted = plan.transform_up(|plan| {
        let Some(scan) = file_scan(&plan) else { return Ok(Transformed::no(plan)) };
        if scan
            .file_source
            .downcast_ref::<CsvSource>()
            .is_some_and(|csv| csv.terminator().is_some())
        {
            return plan_err!("a CSV file's own line terminator cannot be sent");
        }
        if scan.file_source.file_type() == rex_sql::UNTIDY_TEXT {
            return plan_err!(
                "workers read a text file themselves only if it is plain CSV or JSON in UTF-8"
            );
        }
        let compression = scan.file_compression_type;
        Ok(match compression.is_compressed() {
            true => Transformed::yes(Exec::above(
                Written::Compression(compression.get_variant().to_string()),
                plan,
            )),
            false => Transformed::no(plan),
        })
    });
    Ok(physical_plan_to_bytes_with_proto_converter(noted.data()?, &Nodes(None), &WithValues)?
        .into())
}

pub fn seal_stage(plan: &Plan) -> Result<Plan> {
    let sealed = Written::Stage(write_plan(Arc::clone(plan))?.into());
    Ok(Exec::plan(sealed, Vec::new(), Arc::clone(plan.properties())))
}

/// What a query's plans are decoded with: its functions, and its handlers.
#[derive(Clone, Debug)]
pub struct Reader {
    pub task: Arc<TaskContext>,
    pub handlers: Arc<[Handler]>,
}

impl Reader {
    /// It knows no function, which writing needs none of.
    fn for_writing() -> Self {
        Self { task: Arc::default(), handlers: Arc::default() }
    }

    pub fn read_plan(&self, bytes: &[u8]) -> Result<Plan> {
        physical_plan_from_bytes_with_proto_converter(
            bytes,
            &self.task,
            &Nodes(Some(self.clone())),
            &WithValues,
        )
    }
}

/// Encoding needs no reader.
#[derive(Debug)]
pub struct Nodes(pub Option<Reader>);

impl PhysicalExtensionCodec for Nodes {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        if let Some(ranked) = function.inner().downcast_ref::<Ranked>() {
            *bytes = ranked.to_bytes(&Reader::for_writing())?;
        }
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        match self.0.as_ref().filter(|_| !bytes.is_empty()) {
            Some(reader) => Ok(Arc::new(Ranked::from_bytes(name, bytes, reader)?.into())),
            None => plan_err!("a worker has no function {name}"),
        }
    }

    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let envelope = if let Some(exec) = Exec::<Written>::of(&plan) {
            Envelope::own(exec.node.clone(), &plan)?
        } else if let Some(exec) = Exec::<Resident>::of(&plan) {
            Envelope::own(Written::Resident(exec.node.clone()), &plan)?
        } else if let Some(exec) = Exec::<Turn>::of(&plan) {
            Envelope::own(Written::Turn(exec.node.clone()), &plan)?
        } else if let Some(exec) = plan.downcast_ref::<HandlerExec>() {
            Envelope::own(Written::Handled(exec.to_bytes(&Reader::for_writing())?.into()), &plan)?
        } else {
            let mut theirs = Vec::new();
            DistributedCodec.try_encode(plan, &mut theirs, converter)?;
            Envelope::Distributed(theirs.into())
        };
        *bytes = to_bytes(&envelope)?;
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        task: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let (node, properties) = match from_bytes(bytes)? {
            Envelope::Distributed(theirs) => {
                return DistributedCodec.try_decode(&theirs, inputs, task, converter);
            }
            Envelope::Own { node, schema, partitions } => {
                (node, bare_properties(schema.unpack_schema()?, partitions))
            }
        };
        let incomplete = || internal_datafusion_err!("a plan is incomplete");
        Ok(match node {
            Written::Stage(sealed) => open_stage(&sealed, properties, task)?,
            Written::Resident(resident) => Exec::plan(resident, Vec::new(), properties),
            Written::Turn(turn) => Exec::plan(turn, inputs.to_vec(), properties),
            Written::Handled(call) => {
                let (reader, schema) =
                    (self.0.as_ref().ok_or_else(incomplete)?, properties.eq_properties.schema());
                Arc::new(HandlerExec::from_bytes(&call, inputs.to_vec(), schema, reader)?)
            }
            Written::Compression(name) => {
                let mut scan = inputs.first().and_then(file_scan).ok_or_else(incomplete)?.clone();
                scan.file_compression_type = name.parse::<CompressionTypeVariant>()?.into();
                DataSourceExec::from_data_source(scan)
            }
        })
    }
}
