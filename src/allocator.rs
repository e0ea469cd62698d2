//! The command's allocator: mimalloc, behind a stack of freed blocks for each thread and size.
//!
//! mimalloc hands out the rest of a page before it reuses a freed block, so the buffers that live
//! for one message wander through memory that has left the processor's caches. The block that was
//! freed last is still there. The `mimalloc` crate is no help underneath: it makes every request
//! an aligned one, which pads a block of a class's exact size into the next class.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr;

use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc_aligned, mi_zalloc_aligned,
};

/// Every class's size is a multiple of this.
const GRAIN: usize = 16;
/// What mimalloc aligns any block to.
const ALIGN: usize = align_of::<usize>();
/// Holds an ordinary message. Anything larger goes straight to mimalloc.
const LARGEST: usize = 2048;
/// mimalloc's own sizes, so that rounding up to one wastes nothing more.
const SIZES: [usize; 24] = [
    16, 32, 48, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 640, 768, 896, 1024,
    1280, 1536, 1792, LARGEST,
];
/// Blocks of one size that a thread keeps: enough for a batch, and under 1 MB for all sizes.
const DEPTH: usize = 63;

/// The index in [`SIZES`] for each number of grains.
const CLASSES: [u8; LARGEST / GRAIN + 1] = {
    let (mut classes, mut grains, mut class) = ([0; LARGEST / GRAIN + 1], 0, 0);
    while grains < classes.len() {
        if grains * GRAIN > SIZES[class] {
            class += 1;
        }
        classes[grains] = class as u8;
        grains += 1;
    }
    classes
};

pub struct Recycling;

struct Stack {
    height: Cell<usize>,
    blocks: [Cell<*mut u8>; DEPTH],
}

struct Stacks([Stack; SIZES.len()]);

thread_local! {
    static FREED: Stacks = const { Stacks([const { Stack::new() }; SIZES.len()]) };
}

impl Stack {
    const fn new() -> Self {
        Self { height: Cell::new(0), blocks: [const { Cell::new(ptr::null_mut()) }; DEPTH] }
    }

    fn pop(&self) -> Option<*mut u8> {
        let top = self.height.get().wrapping_sub(1);
        let block = self.blocks.get(top)?.get();
        self.height.set(top);
        Some(block)
    }

    /// `None` if it is full.
    fn push(&self, block: *mut u8) -> Option<()> {
        let height = self.height.get();
        self.blocks.get(height)?.set(block);
        self.height.set(height + 1);
        Some(())
    }
}

impl Drop for Stacks {
    fn drop(&mut self) {
        for block in self.0.iter().flat_map(|stack| std::iter::from_fn(|| stack.pop())) {
            // SAFETY: mimalloc made the block, and only the stack had it.
            unsafe { mi_free(block.cast()) };
        }
    }
}

fn class_of(size: usize, align: usize) -> Option<usize> {
    (size <= LARGEST && align <= ALIGN).then(|| CLASSES[size.div_ceil(GRAIN)].into())
}

// SAFETY: a layout that has a class always gets a block of the class's size, so such blocks can
// stand for one another. A block is on one stack or with one owner, never both. While a thread
// ends its stacks are out of reach, and mimalloc is asked directly. Since Rust 1.93 a thread-local
// never calls the global allocator itself.
unsafe impl GlobalAlloc for Recycling {
    /// One copy, rather than one at each of thousands of call sites, stays in the cache.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_of(layout.size(), layout.align()) else {
            // SAFETY: the alignment is a power of two.
            return unsafe { mi_malloc_aligned(layout.size(), layout.align()).cast() };
        };
        match FREED.try_with(|freed| freed.0[class].pop()) {
            Ok(Some(block)) => block,
            // SAFETY: any size may be asked for.
            _ => unsafe { mi_malloc(SIZES[class]).cast() },
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let keep = |class: usize| FREED.try_with(|freed| freed.0[class].push(block)).ok()?;
        if class_of(layout.size(), layout.align()).and_then(keep).is_none() {
            // SAFETY: the caller promises that the block is ours.
            unsafe { mi_free(block.cast()) };
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let class = class_of(layout.size(), layout.align());
        let size = class.map_or(layout.size(), |class| SIZES[class]);
        // SAFETY: the alignment is a power of two.
        unsafe { mi_zalloc_aligned(size, layout.align()).cast() }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (class_of(layout.size(), layout.align()), class_of(size, layout.align())) {
            // SAFETY: the caller promises that the block is ours.
            (None, None) => unsafe {
                mi_realloc_aligned(block.cast(), size, layout.align()).cast()
            },
            (old, new) if old == new => block,
            // SAFETY: the caller promises that the new layout is valid. The two blocks are apart,
            // and each holds the bytes that are copied.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

/// The test harness runs on this allocator too.
#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_size_gets_the_smallest_class_that_holds_it() {
        for size in 1..=2 * LARGEST {
            assert_eq!(class_of(size, 1), SIZES.iter().position(|&room| size <= room), "{size}");
        }
    }

    #[test]
    fn the_block_freed_last_is_used_first_and_never_as_zeroes() {
        let (first, second) = (vec![1u8; 1100], vec![2u8; 1200]);
        let addresses = [second.as_ptr(), first.as_ptr()];
        drop((first, second));
        let again = [Vec::<u8>::with_capacity(1030), Vec::with_capacity(1280)];
        assert_eq!(again.each_ref().map(Vec::as_ptr), addresses);
        drop(again);
        assert!(vec![0u8; 1200].iter().all(|&byte| byte == 0));
    }

    #[test]
    fn blocks_are_aligned() {
        for (align, size) in (0..8).flat_map(|power| [1, 24, 100, 3000].map(|n| (1 << power, n))) {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: the size is not zero, and each block is freed once with its layout.
            unsafe {
                for block in [(); 9].map(|()| Recycling.alloc(layout)) {
                    assert_eq!(block.addr() % align, 0, "{layout:?}");
                    Recycling.dealloc(block, layout);
                }
            }
        }
    }

    #[test]
    fn blocks_keep_their_bytes_as_they_grow_shrink_and_change_threads() {
        let mut blocks = vec![Vec::<u8>::new(); 256];
        for seed in 0..8 {
            let churn = move || {
                let mut random = StdRng::seed_from_u64(seed);
                for _ in 0..2000 {
                    let mark: u8 = random.random();
                    let block = &mut blocks[usize::from(mark)];
                    assert!(*block == vec![mark; block.len()], "seed {seed}");
                    let most = [1, 40, 300, 2 * LARGEST][random.random_range(0..4)];
                    block.resize(random.random_range(0..most), mark);
                    block.shrink_to_fit();
                }
                blocks
            };
            blocks = std::thread::spawn(churn).join().unwrap();
        }
    }
}
