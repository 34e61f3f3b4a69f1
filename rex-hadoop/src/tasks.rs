//! The two requests to the host: for a job's types, and to run a task.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use foldhash::HashMap;
use parking_lot::Mutex;
use rex_core::handlers::{Emitted, Tally};

use crate::cells::{CellType, Column};
use crate::counters;
use crate::frame::Request;
use crate::job::{Job, Pair, Types};
use crate::pool::Pool;

const DESCRIBE: u8 = 1;
const RUN: u8 = 2;

const MOST_DESCRIBED: usize = 1024;

pub struct Tasks {
    pool: Arc<Pool>,
    /// Planning asks many times, and so does each task.
    described: Arc<Mutex<HashMap<(Job, Pair), Types>>>,
    pub tally: Arc<Tally>,
}

/// The pairs of one task.
pub struct Input {
    rows: usize,
    keys: Column,
    values: Column,
    /// A mapper's have none.
    groups: Vec<u8>,
}

/// What a task wrote.
pub struct Output {
    /// Each belongs to the input row, or group, that the task had reached.
    pub pairs: Emitted,
    /// Whether a reducer wrote any before its first key or after its last.
    pub has_strays: bool,
}

impl Input {
    pub fn new([key, value]: &Pair) -> Self {
        Self { rows: 0, keys: Column::new(key), values: Column::new(value), groups: Vec::new() }
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.rows += 1;
        self.keys.push(key);
        self.values.push(value);
    }

    pub fn push_in_group(&mut self, group: u32, key: &[u8], value: &[u8]) {
        self.push(key, value);
        self.groups.extend_from_slice(&group.to_le_bytes());
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn size(&self) -> usize {
        self.keys.size() + self.values.size() + self.groups.len()
    }
}

impl Tasks {
    pub fn new(pool: Pool) -> Self {
        Self { pool: Arc::new(pool), described: Arc::default(), tally: Arc::default() }
    }

    /// The same JVMs, with counters of its own that add to these.
    pub fn counted_apart(&self) -> Self {
        let (pool, described) = (Arc::clone(&self.pool), Arc::clone(&self.described));
        Self { pool, described, tally: Arc::new(self.tally.part()) }
    }

    /// A class takes what is `offered` where it can, and otherwise asks for its own types.
    pub fn describe(&self, job: &Job, offered: Pair) -> Result<Types> {
        let question = (job.clone(), offered);
        if let Some(types) = self.described.lock().get(&question) {
            return Ok(types.clone());
        }
        let types = self.ask(job, &question.1)?;
        let mut described = self.described.lock();
        if described.len() >= MOST_DESCRIBED {
            described.clear();
        }
        described.insert(question, types.clone());
        Ok(types)
    }

    fn ask(&self, job: &Job, offered: &Pair) -> Result<Types> {
        let mut request = Request::new(DESCRIBE);
        job.write(&mut request);
        offered.iter().for_each(|cells| request.string(&cells.name()));
        let mut reply = self.pool.ask(request)?;
        let mut next = || CellType::parse(&reply.string()?);
        let types = Types { input: [next()?, next()?], output: [next()?, next()?] };
        // To a signature, the type of NULL means any type, so the planner would not check this.
        for ((taken, offered), part) in types.input.iter().zip(offered).zip(["key", "value"]) {
            if *taken == CellType::Null && offered != taken {
                return plan_err!("{} takes a NullWritable {part}; give it NULL", job.class);
            }
        }
        Ok(types)
    }

    pub fn run(&self, job: &Job, types: &Types, input: Input) -> Result<Output> {
        let mut request = Request::new(RUN);
        job.write(&mut request);
        types.input.iter().chain(&types.output).for_each(|cells| request.string(&cells.name()));
        request.count(input.rows);
        input.keys.write(&mut request);
        input.values.write(&mut request);
        request.bytes(&input.groups);
        drop(input);

        let mut reply = self.pool.run(request)?;
        let rows = reply.count()?;
        let sources = reply.numbers(rows, u32::from_le_bytes)?;
        let keys = types.output[0].read(&mut reply, rows, "key")?;
        let values = types.output[1].read(&mut reply, rows, "value")?;
        let [strays] = reply.array::<1>()?;
        self.tally.add(&counters::read(&mut reply)?);
        Ok(Output { pairs: Emitted::new(sources, vec![keys, values]), has_strays: strays != 0 })
    }
}
