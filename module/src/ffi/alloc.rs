//! This file defines the global allocator. It allocates through Redis, so that `used_memory` and
//! `maxmemory` count the module's memory.

use std::alloc::{GlobalAlloc, Layout, System};

use redis_module::raw;

/// An allocator that forwards to Redis's allocator. In a process that is not Redis, such as a test,
/// it forwards to the system allocator.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// The alignment, in bytes, that Redis's allocator guarantees in every build. Some builds put an
/// 8-byte header before each block, so a larger alignment cannot be assumed.
const ALIGN: usize = 8;

// SAFETY: the pointers to Redis's allocation functions are set once, before the module's first
// allocation. So a block is always freed by the allocator that made it, Redis's or the system's.
// Redis aligns blocks only to `ALIGN` bytes. A block that needs a larger alignment is placed inside
// a bigger block, whose address is stored in the 8 bytes before the inner block.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: Redis's allocator never returns null. For an alignment above `ALIGN`, the extra
        // `layout.align()` bytes of `outer` leave room both to align `block` and to store the
        // address of `outer` just before it.
        unsafe {
            match raw::RedisModule_Alloc {
                None => System.alloc(layout),
                Some(alloc) if layout.align() <= ALIGN => alloc(layout.size()).cast(),
                Some(alloc) => {
                    let outer: *mut u8 = alloc(layout.size() + layout.align()).cast();
                    let block = outer.add(layout.align() - outer.addr() % layout.align());
                    block.cast::<*mut u8>().sub(1).write(outer);
                    block
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller passes the layout that it allocated with, so the block is freed in the
        // way that `alloc` made it.
        unsafe {
            match raw::RedisModule_Free {
                None => System.dealloc(block, layout),
                Some(free) if layout.align() <= ALIGN => free(block.cast()),
                Some(free) => free(block.cast::<*mut u8>().sub(1).read().cast()),
            }
        }
    }
}
