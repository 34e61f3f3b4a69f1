//! `MapWrap` and `ReduceWrap`: compiled Hadoop mappers and reducers as handlers.
//!
//! A batch of rows is one Hadoop task, which goes to one of a pool of JVMs. `java/` has the program
//! that those run, and its protocol. No Java is needed until a query names a class.

mod access;
mod cells;
mod classpath;
mod counters;
mod frame;
mod groups;
mod history;
mod host;
mod job;
mod jvm;
mod map;
mod packing;
mod pool;
mod reduce;
mod tasks;

use std::ffi::OsStr;
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use rex_core::handlers::{Constants, Handler};

pub use self::access::Audience;
use self::classpath::Classpath;
pub use self::counters::Counter;
use self::pool::Pool;
use self::tasks::Tasks;

/// The classes of a classpath, and the JVMs that run them. Those end once it and its handlers are
/// dropped, or the process ends.
#[derive(Clone)]
pub struct Hadoop {
    tasks: Option<Arc<Tasks>>,
    audience: Audience,
}

impl Hadoop {
    /// `classpath` is in Java's syntax. At most `jvms` tasks run at once.
    pub fn new(classpath: Option<&OsStr>, jvms: usize, audience: Audience) -> Result<Self> {
        let classpath = classpath.map(Classpath::parse).transpose()?;
        let tasks = classpath.map(|classpath| Arc::new(Tasks::new(Pool::new(classpath, jvms))));
        Ok(Self { tasks, audience })
    }

    /// `MapWrap`, `ReduceWrap` and `hadoop_counters`.
    pub fn handlers(&self) -> [Handler; 3] {
        let hadoop = self.clone();
        [
            self.template(map::template(), map::bind),
            self.template(reduce::template(), reduce::bind),
            counters::table(move || hadoop.counters()),
        ]
    }

    /// The totals of the tasks that this process, or its workers for it, have finished, by group and name.
    pub fn counters(&self) -> Vec<Counter> {
        let totals = self.tasks.iter().flat_map(|tasks| tasks.tally.counts());
        totals.map(|((group, name), value)| Counter { group, name, value }).collect()
    }

    fn template(
        &self,
        template: Handler,
        bind: fn(&Arc<Tasks>, &Constants) -> Result<Handler>,
    ) -> Handler {
        let (Self { tasks, audience }, name) = (self.clone(), template.name().to_owned());
        template.with_binder(move |constants| {
            let Some(tasks) = &tasks else {
                let given = match audience {
                    Audience::Owner => "--classpath, or classpath= in Python,",
                    Audience::Remote => "--classpath on each rex serve and rex worker,",
                };
                return plan_err!(
                    "{name} needs {given} to find {} and Hadoop's jars",
                    constants.subject
                );
            };
            audience.check(constants)?;
            let tasks = Arc::new(tasks.counted_apart());
            Ok(bind(&tasks, constants)?.with_tally(Arc::clone(&tasks.tally)))
        })
    }
}
