//! How the kernel schedules a worker.

use std::time::Duration;

use libc::c_int;

fn policy() -> c_int {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sched_getscheduler(0) }
}

fn set_policy(policy: c_int) {
    // SAFETY: the parameters are integers, for which zero is valid, and they outlive the call.
    unsafe {
        let parameters: libc::sched_param = std::mem::zeroed();
        libc::sched_setscheduler(0, policy, &raw const parameters);
    }
}

/// On a busy core, lets the running task finish its time slice before this thread wakes, so that
/// one wake-up finds several messages. The thread's share of the core stays the same, and an idle
/// core runs it at once. A policy that the operator chose is kept, and a refusal does no harm.
pub fn wake_without_preempting() {
    if policy() == libc::SCHED_OTHER {
        set_policy(libc::SCHED_BATCH);
    }
}

/// The CPU time that all threads have used.
pub fn process_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a timespec to write to.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_policy_is_replaced() {
        let after = |before| {
            let thread = std::thread::spawn(move || {
                set_policy(before);
                wake_without_preempting();
                policy()
            });
            thread.join().unwrap()
        };
        assert_eq!(after(libc::SCHED_OTHER), libc::SCHED_BATCH);
        assert_eq!(after(libc::SCHED_IDLE), libc::SCHED_IDLE);
    }
}
