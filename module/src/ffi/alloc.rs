//! This file defines the global allocator. It allocates through Redis, so that `used_memory` and
//! `maxmemory` count the module's memory.

use std::alloc::{GlobalAlloc, Layout, System};

use redis_module::raw;

/// An allocator that uses Redis's, or the system's in a process that is not Redis, such as a test.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// The alignment that every build of Redis guarantees. Some builds put an 8-byte header before each
/// block, so no more can be assumed.
const ALIGN: usize = 8;

// SAFETY: the API pointers are set once, before the module's first allocation, so a block is always
// freed by the allocator that made it. A block that needs more than `ALIGN` lies inside a larger
// block, whose address is kept in the 8 bytes before the inner block.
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
