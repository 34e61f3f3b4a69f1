//! A huge page is resident whole, however little of it is in use, and is cleared whole each time
//! that the allocator takes it back.

use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::memory_pool::MemoryPool;

/// With less state than this, a worker's short-lived buffers cost more than its arrays gain.
const LARGE_BYTES: usize = 256 << 20;

#[allow(unsafe_code)]
pub fn allow(is_allowed: bool) {
    // SAFETY: it takes no pointer. Without it, a process under 128M peaks 24 to 63 MiB higher.
    #[cfg(target_os = "linux")]
    unsafe {
        let (refuses, unused): (libc::c_ulong, libc::c_ulong) = ((!is_allowed).into(), 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, refuses, unused, unused, unused);
    }
    let _ = is_allowed;
}

pub async fn allow_while_large(pool: Arc<dyn MemoryPool>) {
    loop {
        allow(pool.reserved() > LARGE_BYTES);
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
