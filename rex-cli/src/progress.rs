//! What the command does as each iteration ends: the live line, and `--stats`.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::common::{Result, exec_datafusion_err};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use rex_sql::{Iteration, Observer};

use crate::failure::{Failure, note};

/// Loops can make a million iterations a second, and a quick query should not flicker.
const REFRESH: Duration = Duration::from_millis(100);

pub struct Progress {
    stats: Option<Mutex<File>>,
    /// Absent unless stderr is a terminal.
    line: Option<Mutex<Line>>,
}

#[derive(Default)]
struct Line {
    bar: Option<ProgressBar>,
    /// The time of the iterations that are not yet shown, and of them all.
    unshown: Duration,
    total: Duration,
    /// After an interrupt, a loop may still report the iteration that it was in.
    cleared: Option<Instant>,
}

impl Progress {
    pub fn new(stats: Option<&Path>) -> Result<Self, Failure> {
        let create = |path: &Path| {
            File::create(path).map_err(|error| {
                Failure::Usage(format!("cannot write {}: {error}", path.display()))
            })
        };
        let stats = stats.map(create).transpose()?.map(Mutex::new);
        Ok(Self { stats, line: std::io::stderr().is_terminal().then(Mutex::default) })
    }

    pub fn observer(self: &Arc<Self>) -> Observer {
        let (progress, noting) = (Arc::clone(self), Arc::clone(self));
        let observer = Observer::new(move |iteration| {
            progress.line.iter().for_each(|line| line.lock().show(iteration));
            progress.stats.iter().try_for_each(|file| write_stats(&mut file.lock(), iteration))
        });
        observer.with_notices(move |text| {
            match noting.line.as_ref().and_then(|line| line.lock().bar.clone()) {
                Some(bar) => bar.suspend(|| note(text)),
                None => note(text),
            }
        })
    }

    pub fn clear(&self) {
        let Some(line) = &self.line else { return };
        let shown = std::mem::replace(
            &mut *line.lock(),
            Line { cleared: Some(Instant::now()), ..Line::default() },
        );
        shown.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

impl Line {
    fn show(&mut self, report: &Iteration) {
        if self.cleared.is_some_and(|cleared| cleared.elapsed() < report.elapsed) {
            return;
        }
        self.unshown += report.elapsed;
        if self.unshown < REFRESH {
            return;
        }
        self.total += std::mem::take(&mut self.unshown);
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{spinner} {wide_msg}");
            let bar = ProgressBar::new_spinner()
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
            bar.enable_steady_tick(REFRESH);
            bar
        });
        bar.set_message(format!(
            "{}: iteration {}, {} {} changing, {:.1} s",
            report.fixpoint,
            HumanCount(report.iteration),
            HumanCount(report.changed as u64),
            if report.changed == 1 { "row" } else { "rows" },
            self.total.as_secs_f64(),
        ));
    }
}

fn write_stats(file: &mut File, report: &Iteration) -> Result<()> {
    let text = |text: &str| serde_json::Value::from(text);
    let mut line = format!(
        r#"{{"fixpoint":{},"iteration":{},"changed":{},"seconds":{},"bytes_sent":{},"work":{}"#,
        text(&report.fixpoint),
        report.iteration,
        report.changed,
        report.elapsed.as_secs_f64(),
        report.bytes_sent(),
        report.work,
    );
    if !report.workers.is_empty() {
        let shares = report.workers.iter().map(|share| {
            let (address, seconds, bytes) =
                (text(&share.address), share.elapsed.as_secs_f64(), share.bytes_sent);
            format!(r#"{{"address":{address},"seconds":{seconds},"bytes_sent":{bytes}}}"#)
        });
        line += &format!(
            r#","attempts":{},"workers":[{}]"#,
            report.attempts,
            shares.collect::<Vec<_>>().join(",")
        );
    }
    line += "}\n";
    file.write_all(line.as_bytes())
        .map_err(|error| exec_datafusion_err!("cannot write --stats: {error}"))
}
