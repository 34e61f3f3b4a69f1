//! Points at which a worker can be made to wait, so that a fault drill strikes exactly there.

use std::io::Write;

use parking_lot::Mutex;

pub struct Drill(Mutex<Vec<String>>);

impl Drill {
    pub fn from_environment() -> Self {
        let points = std::env::var("REX_PAUSE_AT").unwrap_or_default();
        Self(Mutex::new(points.split_terminator(',').map(str::to_owned).collect()))
    }

    /// The first time at a listed point, it says so and waits for a line on standard input.
    pub async fn reach(&self, point: &str) {
        if self.0.lock().extract_if(.., |listed| listed == point).count() == 0 {
            return;
        }
        let _ = writeln!(std::io::stderr(), "Paused at {point}");
        let _ =
            tokio::task::spawn_blocking(|| std::io::stdin().read_line(&mut String::new())).await;
    }
}
