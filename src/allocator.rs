//! Asking the C allocator to give free memory back to the system.
#![allow(unsafe_code)]

/// glibc keeps freed memory that lies between live blocks until it is asked. Other allocators
/// return it on their own.
pub(crate) fn release_free_memory() {
    // SAFETY: `malloc_trim` takes no pointer, touches only free blocks, and is safe on any thread.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}
