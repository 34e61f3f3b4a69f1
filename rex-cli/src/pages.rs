//! How the process gets memory from the system, and how soon it gives that back.

use std::ffi::{c_int, c_long};
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::memory_pool::MemoryPool;
use mimalloc as _;

/// With less state than this, a worker's short-lived buffers cost more than its arrays gain.
const LARGE_BYTES: usize = 256 << 20;

/// The milliseconds for which freed memory is kept. The second is the allocator's own choice.
const SMALL_PURGE_DELAY: c_long = 50;
const LARGE_PURGE_DELAY: c_long = 1000;

/// A huge page is resident whole, however little of it is in use, and is cleared whole each time
/// that the allocator takes it back.
#[allow(unsafe_code)]
pub fn allow_huge(is_allowed: bool) {
    // SAFETY: it takes no pointer. Without it, a process under 128M peaks 24 to 63 MiB higher.
    #[cfg(target_os = "linux")]
    unsafe {
        let (refuses, unused): (libc::c_ulong, libc::c_ulong) = ((!is_allowed).into(), 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, refuses, unused, unused, unused);
    }
    let _ = is_allowed;
}

/// `MIMALLOC_PURGE_DELAY` overrides it.
#[allow(unsafe_code)]
fn keep_freed(milliseconds: c_long) {
    /// `mi_option_purge_delay`, which the crate does not name.
    const PURGE_DELAY: c_int = 15;
    unsafe extern "C" {
        fn mi_option_set_default(option: c_int, value: c_long);
    }
    // SAFETY: it stores one word, and any value of that is valid. Without it, each of four workers
    // peaks 35 MB higher.
    unsafe { mi_option_set_default(PURGE_DELAY, milliseconds) }
}

pub async fn follow_state(pool: Arc<dyn MemoryPool>) {
    loop {
        let is_large = pool.reserved() > LARGE_BYTES;
        allow_huge(is_large);
        keep_freed(if is_large { LARGE_PURGE_DELAY } else { SMALL_PURGE_DELAY });
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
