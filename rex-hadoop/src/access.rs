//! What a remote client may not ask of Hadoop's own code.
//!
//! Hadoop's jars have reducers that run a program which a setting names, and mappers that delegate
//! to such classes. Its settings also choose file systems, scripts and files to read.

use datafusion::common::{Result, plan_err};
use rex_core::handlers::Constants;

use crate::job::is_combiner;

/// Who writes the queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Whoever chose the classpath, and can run any code anyway.
    Owner,
    /// The clients of a server, or the requestors of a worker.
    Remote,
}

const HADOOP: &str = "org.apache.hadoop.";

/// These only turn pairs into pairs.
const HARMLESS_CLASSES: &[&str] = &[
    "mapred.lib.FieldSelectionMapReduce",
    "mapred.lib.IdentityMapper",
    "mapred.lib.IdentityReducer",
    "mapred.lib.InverseMapper",
    "mapred.lib.LongSumReducer",
    "mapred.lib.RegexMapper",
    "mapred.lib.TokenCountMapper",
    "mapreduce.Mapper",
    "mapreduce.Reducer",
    "mapreduce.lib.fieldsel.FieldSelectionMapper",
    "mapreduce.lib.fieldsel.FieldSelectionReducer",
    "mapreduce.lib.map.InverseMapper",
    "mapreduce.lib.map.RegexMapper",
    "mapreduce.lib.map.TokenCounterMapper",
    "mapreduce.lib.reduce.IntSumReducer",
    "mapreduce.lib.reduce.LongSumReducer",
];

/// The first words of Hadoop's own settings, and of their older names.
const HADOOP_SETTINGS: &[&str] = &[
    "dfs",
    "file",
    "fs",
    "ftp",
    "hadoop",
    "io",
    "ipc",
    "mapred",
    "mapreduce",
    "net",
    "rpc",
    "ssl",
    "stream",
    "topology",
    "yarn",
];

const HARMLESS_SETTINGS: &[&str] = &[
    "mapreduce.fieldsel.data.field.separator",
    "mapreduce.fieldsel.map.output.key.value.fields.spec",
    "mapreduce.fieldsel.reduce.output.key.value.fields.spec",
    "mapreduce.job.combiner.group.comparator.class",
    "mapreduce.job.output.group.comparator.class",
    "mapreduce.job.output.key.class",
    "mapreduce.job.output.key.comparator.class",
    "mapreduce.job.output.value.class",
    "mapreduce.map.output.key.class",
    "mapreduce.map.output.key.field.separator",
    "mapreduce.map.output.value.class",
    "mapreduce.mapper.regex",
    "mapreduce.mapper.regexmapper..group",
    "mapreduce.partition.keycomparator.options",
];

impl Audience {
    pub(crate) fn check(self, Constants { subject, options }: &Constants) -> Result<()> {
        if self == Self::Owner {
            return Ok(());
        }
        check_class(subject)?;
        options.iter().try_for_each(|(name, value)| match is_combiner(name) {
            true => check_class(value),
            false => check_setting(name),
        })
    }
}

fn check_class(class: &str) -> Result<()> {
    match class.strip_prefix(HADOOP) {
        Some(own) if !HARMLESS_CLASSES.contains(&own) => plan_err!(
            "a remote client cannot run {class}; of the classes in {HADOOP}*, it can run {}",
            HARMLESS_CLASSES.join(", ")
        ),
        _ => Ok(()),
    }
}

fn check_setting(name: &str) -> Result<()> {
    // Hadoop trims a name, as Java does: of all control characters too.
    let name = name.trim_matches(|c| c <= ' ');
    let is_hadoops = name.split_once('.').is_some_and(|(word, _)| HADOOP_SETTINGS.contains(&word));
    if is_hadoops && !HARMLESS_SETTINGS.contains(&name) {
        return plan_err!(
            "a remote client cannot set {name}; the operator can, in a core-site.xml or \
             mapred-site.xml on the classpath"
        );
    }
    Ok(())
}
