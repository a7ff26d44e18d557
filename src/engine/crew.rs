//! Having a running worker do something between two batches.
//!
//! An errand is allocated and freed by the thread that sends it; the worker only passes it from one
//! bounded queue to another.

use std::any::Any;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use super::Worker;
use crate::sys::Waker;

trait Errand: Any + Send {
    /// Gives the thread that waits for it.
    fn run(&mut self, worker: &mut Worker) -> Thread;
}

struct Visit<T> {
    state: T,
    work: fn(&mut Worker, &mut T),
    sender: Thread,
}

impl<T: Send + 'static> Errand for Visit<T> {
    fn run(&mut self, worker: &mut Worker) -> Thread {
        (self.work)(worker, &mut self.state);
        self.sender.clone()
    }
}

/// Where one worker is reached.
pub(super) struct Post {
    pub(super) waker: Waker,
    inbox: ArrayQueue<Box<dyn Errand>>,
    outbox: ArrayQueue<Box<dyn Errand>>,
    /// Held by the one visitor.
    turn: Mutex<()>,
    pub(super) ended: AtomicBool,
    /// The worker once its loop has ended, when visitors do their errands themselves.
    pub(super) retired: Mutex<Option<Worker>>,
}

impl Post {
    pub(super) fn new() -> io::Result<Post> {
        Ok(Post {
            waker: Waker::new()?,
            inbox: ArrayQueue::new(1),
            outbox: ArrayQueue::new(1),
            turn: Mutex::new(()),
            ended: AtomicBool::new(false),
            retired: Mutex::new(None),
        })
    }

    /// Does the errand that waits, if any.
    #[inline]
    pub(super) fn serve(&self, worker: &mut Worker) {
        if !self.inbox.is_empty()
            && let Some(mut errand) = self.inbox.pop()
        {
            let sender = errand.run(worker);
            // Only one errand is under way at a time.
            let _ = self.outbox.push(errand);
            sender.unpark();
        }
    }
}

/// All the workers of an engine.
#[derive(Clone)]
pub(crate) struct Crew(pub(super) Arc<[Post]>);

impl Crew {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Has one worker do `work`, which must be brief and not allocate, and waits for it.
    pub(crate) fn visit<T: Send + 'static>(
        &self,
        worker: usize,
        state: T,
        work: fn(&mut Worker, &mut T),
    ) -> T {
        let post = &self.0[worker];
        let _turn = post.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = post.inbox.push(Box::new(Visit {
            state,
            work,
            sender: thread::current(),
        }));
        post.waker.wake();
        loop {
            if post.ended.load(Ordering::Acquire) {
                let mut retired = post.retired.lock().unwrap_or_else(PoisonError::into_inner);
                post.serve(retired.as_mut().expect("a worker has panicked"));
            }
            if let Some(errand) = post.outbox.pop() {
                let visit = (errand as Box<dyn Any>).downcast::<Visit<T>>();
                return visit.expect("the errand is this visitor's own").state;
            }
            thread::park_timeout(Duration::from_millis(10));
        }
    }

    /// Visits each worker in turn with the same state.
    pub(crate) fn visit_all<T: Send + 'static>(
        &self,
        state: T,
        work: fn(&mut Worker, &mut T),
    ) -> T {
        (0..self.len()).fold(state, |state, worker| self.visit(worker, state, work))
    }
}
