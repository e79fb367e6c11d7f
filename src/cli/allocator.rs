//! Setting up the C allocator for a long-running store.
#![allow(unsafe_code)]

/// Has all threads allocate from one heap. Call it before the first is started.
///
/// glibc gives each thread a heap of its own, and what one frees no other reuses. So the thread
/// that serves could not reuse the memory of keys that other threads had loaded.
pub fn share_one_heap() {
    // SAFETY: `mallopt` takes two integers, and only sets a limit that later allocations read.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
