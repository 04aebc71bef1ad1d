//! Stops some threads with `ptrace`, to read their registers.
//!
//! No signal is sent, and no stop is ever waited for, which would take a pending signal out of the kernel's hands.
//! So if this command dies at any point, the kernel lets the threads go on. The tracer is a thread of its own, which
//! keeps the time whatever the scan is doing.

use std::ffi::c_long;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use super::signals::Deferred;
use super::task::Task;
use crate::inspect::{Refusal, Thread, cpu};

/// The least that a thread which has stopped is kept waiting for the others.
const GATHERING: Duration = Duration::from_millis(1);
/// A thread that waits for a disk, or for its child of `vfork`, does not stop.
const PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(20);
/// How often a thread is let run on, to get it out of the allocator.
const MOST_NUDGES: u32 = 200;

/// Dropping it lets the threads go.
pub struct Pause {
    release: Option<Sender<()>>,
    tracer: Option<JoinHandle<()>>,
}

pub struct Stopped {
    pub thread: Thread,
    /// [`Task::sleeps`] during the stop.
    pub sleeps: Option<u64>,
    /// It was in a system call that had yet to finish.
    pub was_waiting: bool,
}

impl Pause {
    /// Gives what it learned of each task that has not ended. With no `longest`, it tries not to leave one in the
    /// `allocator`'s code.
    pub fn begin(
        pid: u32,
        tasks: Vec<Task>,
        longest: Option<Duration>,
        allocator: Range<usize>,
    ) -> Result<(Self, Vec<Stopped>), Refusal> {
        let _until_stopped = Deferred::ends();
        let ((release, released), (answer, answered)) = (mpsc::channel(), mpsc::channel());
        let tracer = thread::spawn(move || {
            let mut tracer = Tracer { pid, longest, allocator, started: Instant::now(), held: Vec::new() };
            let _ = answer.send(tracer.stop(tasks));
            tracer.wait(&released);
        });
        let pause = Self { release: Some(release), tracer: Some(tracer) };
        Ok((pause, answered.recv().unwrap_or(Err(Refusal::Ended))?))
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.release = None;
        self.tracer.take().map(JoinHandle::join);
    }
}

struct Tracer {
    pid: u32,
    longest: Option<Duration>,
    allocator: Range<usize>,
    started: Instant,
    /// Each thread that is stopped, and the signal that it was about to take.
    held: Vec<(u32, usize)>,
}

impl Tracer {
    fn stop(&mut self, tasks: Vec<Task>) -> Result<Vec<Stopped>, Refusal> {
        let (mut pending, mut stopped) = (Vec::new(), Vec::new());
        for task in tasks {
            if self.seize(task.id)? {
                pending.push((task, 0));
            }
        }
        self.started = Instant::now();
        pending.iter().for_each(|(task, _)| _ = request(libc::PTRACE_INTERRUPT as _, task.id, 0));
        while !pending.is_empty() && self.started.elapsed() < PATIENCE {
            let is_slow = self.started.elapsed() > GATHERING;
            pending.retain_mut(|(task, nudges)| {
                let Some(signal) = signal_at_stop(task.id) else {
                    return !is_slow || Task::of(self.pid, task.id).is_some();
                };
                let mut found = self.read(task);
                if self.longest.is_none()
                    && *nudges < MOST_NUDGES
                    && found.thread.is_running_in(&self.allocator)
                {
                    *nudges += 1;
                    let _ = request(libc::PTRACE_CONT as _, task.id, signal);
                    thread::sleep(POLL);
                    let _ = request(libc::PTRACE_INTERRUPT as _, task.id, 0);
                    return true;
                }
                found.sleeps = Task::of(self.pid, task.id).and_then(|task| task.sleeps);
                self.held.push((task.id, signal));
                stopped.push(found);
                false
            });
            if self.longest.is_some_and(|longest| self.started.elapsed() > longest.max(GATHERING)) {
                self.let_go();
            }
            if !pending.is_empty() {
                thread::sleep(POLL);
            }
        }
        // The kernel detaches those that never stopped, when this thread ends.
        let unseen = pending.into_iter().map(|(task, _)| task.thread());
        stopped.extend(unseen.map(|thread| Stopped { thread, sleeps: None, was_waiting: false }));
        Ok(stopped)
    }

    /// False if it has ended. Another scan has it for moments only, and is waited for.
    fn seize(&self, id: u32) -> Result<bool, Refusal> {
        while let Err(error) = request(libc::PTRACE_SEIZE as _, id, 0) {
            let Some(task) = Task::of(self.pid, id) else { return Ok(false) };
            if self.started.elapsed() > PATIENCE {
                return Err(Refusal::Untraceable(task.tracer, error));
            }
            thread::sleep(GATHERING);
        }
        Ok(true)
    }

    fn read(&self, task: &Task) -> Stopped {
        let mut thread = task.thread();
        let mut general = registers(task.id, Thread::GENERAL_SET);
        let was_waiting = resume_call(task.id, &mut general);
        thread.learn(Thread::GENERAL_SET, &general);
        cpu::OTHER_SETS.into_iter().for_each(|set| thread.learn(set, &registers(task.id, set)));
        Stopped { thread, sleeps: None, was_waiting }
    }

    fn wait(&mut self, released: &Receiver<()>) {
        match self.longest {
            Some(longest) => _ = released.recv_timeout(longest.saturating_sub(self.started.elapsed())),
            None => _ = released.recv(),
        }
        self.let_go();
    }

    fn let_go(&mut self) {
        self.held.drain(..).for_each(|(id, signal)| _ = request(libc::PTRACE_DETACH as _, id, signal));
    }
}

/// A request that takes no pointer.
fn request(kind: c_long, id: u32, data: usize) -> io::Result<()> {
    // SAFETY: these requests touch no memory of ours.
    let outcome = unsafe { libc::syscall(libc::SYS_ptrace, kind, id as usize, 0usize, data) };
    if outcome < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// `None` until it has stopped. Zero if it has no signal to take.
fn signal_at_stop(id: u32) -> Option<usize> {
    // SAFETY: the kernel writes only `about`, which is plain numbers.
    let about = unsafe {
        let mut about: libc::siginfo_t = mem::zeroed();
        let kind = libc::PTRACE_GETSIGINFO as c_long;
        (libc::syscall(libc::SYS_ptrace, kind, id as usize, 0usize, &raw mut about) == 0).then_some(about)?
    };
    Some(if about.si_code >> 8 == libc::PTRACE_EVENT_STOP { 0 } else { about.si_signo as usize })
}

/// Reads or writes a set of registers, and returns its length in words.
fn transfer(kind: c_long, id: u32, set: u32, words: &mut [u64]) -> usize {
    let mut place = libc::iovec { iov_base: words.as_mut_ptr().cast(), iov_len: size_of_val(words) };
    // SAFETY: the kernel touches `place`, and no more of the words than that says.
    let outcome = unsafe { libc::syscall(libc::SYS_ptrace, kind, id as usize, set as usize, &raw mut place) };
    if outcome == 0 { place.iov_len / 8 } else { 0 }
}

fn registers(id: u32, set: u32) -> Vec<u64> {
    /// As far as the last vector register.
    const MOST_WORDS: usize = 384;
    let mut words = vec![0; MOST_WORDS];
    let len = transfer(libc::PTRACE_GETREGSET as _, id, set, &mut words);
    words.truncate(len);
    words
}

/// A few calls, such as `epoll_wait`, fail with `EINTR` after any stop. This has the kernel restart them like the
/// rest, unless a handler runs. Returns whether the thread is in a call that is to be restarted.
fn resume_call(id: u32, general: &mut [u64]) -> bool {
    /// From `ERESTART_RESTARTBLOCK` to `ERESTARTSYS`.
    const RESTARTS: std::ops::RangeInclusive<i64> = -516..=-512;
    const UNLESS_HANDLED: i64 = -514;
    let Some([call, result]) = cpu::SYSTEM_CALL.filter(|_| general.len() == cpu::GENERAL) else {
        return false;
    };
    let call = general[call] as i64;
    // A `close` that fails so has done its work.
    if call >= 0 && call != libc::SYS_close && general[result] as i64 == -i64::from(libc::EINTR) {
        general[result] = UNLESS_HANDLED as u64;
        transfer(libc::PTRACE_SETREGSET as _, id, Thread::GENERAL_SET, general);
    }
    call >= 0 && RESTARTS.contains(&(general[result] as i64))
}
