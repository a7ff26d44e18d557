//! Having a worker run a function between two batches.
//!
//! The sender allocates and frees a command and all that it carries. The worker only passes it from
//! one bounded queue to another.

use std::any::Any;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use crate::queue::Queue;
use crate::sync::lock;
use crate::sys::Waker;

trait WorkerCommand<W>: Any + Send {
    /// Returns the thread that waits for it.
    fn run(&mut self, worker: &mut W) -> Thread;
}

struct Call<W, T> {
    state: T,
    function: fn(&mut W, &mut T),
    sender: Thread,
}

impl<W: 'static, T: Send + 'static> WorkerCommand<W> for Call<W, T> {
    fn run(&mut self, worker: &mut W) -> Thread {
        (self.function)(worker, &mut self.state);
        self.sender.clone()
    }
}

/// Where one worker, of type `W`, is reached.
pub(super) struct Mailbox<W> {
    pub(super) waker: Waker,
    inbox: Queue<Box<dyn WorkerCommand<W>>>,
    /// One command is under way at a time, so the worker's push never meets a pop, and never spins.
    outbox: ArrayQueue<Box<dyn WorkerCommand<W>>>,
    /// Held by the one sender.
    turn: Mutex<()>,
    /// The worker before its thread starts and after that ends. Senders then run their own commands.
    pub(super) parked: Mutex<Option<W>>,
    pub(super) has_ended: AtomicBool,
}

impl<W: 'static> Mailbox<W> {
    pub(super) fn new(worker: W) -> io::Result<Mailbox<W>> {
        Ok(Mailbox {
            waker: Waker::new()?,
            inbox: Queue::new(1),
            outbox: ArrayQueue::new(1),
            turn: Mutex::new(()),
            parked: Mutex::new(Some(worker)),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Runs the command that waits, if any.
    #[inline]
    pub(super) fn serve(&self, worker: &mut W) {
        if let Some(mut command) = self.inbox.pop() {
            let sender = command.run(worker);
            let _ = self.outbox.push(command);
            sender.unpark();
        }
    }

    /// Has the worker run `function`, and waits for that. Returns `state` as the function left it.
    pub(super) fn call<T: Send + 'static>(&self, mut state: T, function: fn(&mut W, &mut T)) -> T {
        let _turn = lock(&self.turn);
        if let Some(worker) = &mut *lock(&self.parked) {
            function(worker, &mut state);
            return state;
        }
        let _ = self.inbox.push(Box::new(Call {
            state,
            function,
            sender: thread::current(),
        }));
        self.waker.wake();
        loop {
            if self.has_ended.load(Ordering::Acquire) {
                self.serve(lock(&self.parked).as_mut().expect("a worker has panicked"));
            }
            if let Some(command) = self.outbox.pop() {
                let call = (command as Box<dyn Any>).downcast::<Call<W, T>>();
                return call.expect("the command is this sender's own").state;
            }
            thread::park_timeout(Duration::from_millis(10));
        }
    }
}
