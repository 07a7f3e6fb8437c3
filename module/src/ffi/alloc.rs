//! Allocates through Redis, so that `used_memory` and `maxmemory` count the module's memory.

use std::alloc::{GlobalAlloc, Layout, System};

use redis_module::raw;

/// Falls back to the system's allocator in a process that is not Redis, such as a test.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// What Redis's allocators guarantee for a size that is a multiple of it.
const MAX_ALIGN: usize = 16;

// SAFETY: the API pointers are set once, before the module's first allocation, and the choice
// depends only on them and the layout. So a block is always freed by the allocator that made it.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above. The caller upholds the contract of `alloc`.
        unsafe {
            match raw::RedisModule_Alloc {
                Some(alloc) if layout.align() <= MAX_ALIGN => {
                    alloc(layout.pad_to_align().size()).cast()
                }
                _ => System.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see above. The caller upholds the contract of `dealloc`.
        unsafe {
            match raw::RedisModule_Free {
                Some(free) if layout.align() <= MAX_ALIGN => free(block.cast()),
                _ => System.dealloc(block, layout),
            }
        }
    }
}
