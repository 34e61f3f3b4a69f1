//! The JVMs, which start as they are needed and stay up between tasks.

use std::process;

use datafusion::common::{Result, exec_err, plan_err};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::classpath::Classpath;
use crate::frame::{Reply, Request};
use crate::host;
use crate::jvm::{Jvm, PATIENCE, check_cancelled};

pub struct Pool {
    classpath: Classpath,
    most_tasks: usize,
    jvms: Mutex<Jvms>,
    task_ended: Condvar,
    /// Held by whoever asks a question. So the first compiles the host, and the others find it.
    asking: Mutex<()>,
}

#[derive(Default)]
struct Jvms {
    owner: u32,
    idle: Vec<Jvm>,
    tasks: usize,
}

/// The right to run a task.
struct Slot<'a>(&'a Pool);

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.jvms.lock().tasks -= 1;
        self.0.task_ended.notify_one();
    }
}

impl Pool {
    pub fn new(classpath: Classpath, most_tasks: usize) -> Self {
        Self {
            classpath,
            most_tasks: most_tasks.max(1),
            jvms: Mutex::default(),
            task_ended: Condvar::new(),
            asking: Mutex::default(),
        }
    }

    /// For a request that runs no code of the user's. It does not wait for tasks, since planning
    /// cannot be cancelled.
    pub fn ask(&self, request: Request) -> Result<Reply> {
        let (request, _asking) = (request.framed()?, self.asking.lock());
        let mut jvm = self.take()?;
        let reply = jvm.ask(&request)?;
        self.jvms().idle.push(jvm);
        reply.or_else(|failure| plan_err!("{}", self.classpath.explain(failure)))
    }

    /// A task that fails or is cancelled takes its JVM with it, and so any threads that it left.
    pub fn run(&self, request: Request) -> Result<Reply> {
        let (request, _slot) = (request.framed()?, self.slot()?);
        let mut jvm = self.take()?;
        match jvm.ask(&request)? {
            Ok(reply) => {
                self.jvms().idle.push(jvm);
                Ok(reply)
            }
            Err(failure) => exec_err!("{}", self.classpath.explain(failure)),
        }
    }

    fn slot(&self) -> Result<Slot<'_>> {
        let mut jvms = self.jvms();
        loop {
            check_cancelled()?;
            if jvms.tasks < self.most_tasks {
                jvms.tasks += 1;
                return Ok(Slot(self));
            }
            self.task_ended.wait_for(&mut jvms, PATIENCE);
        }
    }

    fn take(&self) -> Result<Jvm> {
        loop {
            let Some(mut jvm) = self.jvms().idle.pop() else { break };
            if jvm.is_alive() {
                return Ok(jvm);
            }
        }
        Jvm::start(&host::compiled(&self.classpath)?, &self.classpath)
    }

    /// A fork of the process begins with none.
    fn jvms(&self) -> MutexGuard<'_, Jvms> {
        let mut jvms = self.jvms.lock();
        if jvms.owner != process::id() {
            *jvms = Jvms { owner: process::id(), ..Jvms::default() };
        }
        jvms
    }
}
