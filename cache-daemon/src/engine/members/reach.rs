//! One thread's way to the members of caches.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use super::roster::{Member, MemberFile};
use super::sharing::{SharedDevice, Sharing};
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::device::watchdog::{LateChanges, OnTimeout, Watchdog};
use crate::runtime::executor::Runtime;

/// What the thread's owner provides.
pub trait Opener {
    fn open(&self, file: &Arc<dyn MemberFile>) -> Rc<dyn Device>;

    /// Keeps the count for as long as the thread's operations can take effect.
    fn keep(&self, late_changes: LateChanges);
}

pub struct Reach {
    pub runtime: Rc<Runtime>,
    pub timeout_ns: u64,
    opener: Box<dyn Opener>,
    /// One for each member, so that one that hangs holds up no other.
    watchdogs: RefCell<Vec<(Weak<Sharing>, Rc<Watchdog>)>>,
}

impl Reach {
    pub fn new(runtime: &Rc<Runtime>, timeout_ns: u64, opener: impl Opener + 'static) -> Rc<Self> {
        let (runtime, opener) = (runtime.clone(), Box::new(opener));
        Rc::new(Self { runtime, timeout_ns, opener, watchdogs: RefCell::default() })
    }

    fn watchdog(&self, member: &Member) -> Rc<Watchdog> {
        let (mut watchdogs, key) = (self.watchdogs.borrow_mut(), Arc::downgrade(&member.sharing));
        if let Some((_, watchdog)) = watchdogs.iter().find(|it| it.0.ptr_eq(&key)) {
            return watchdog.clone();
        }
        let watchdog = Watchdog::new(&self.runtime, self.timeout_ns, OnTimeout::Fail);
        member.sharing.follow(&watchdog.late_changes);
        self.opener.keep(watchdog.late_changes.clone());
        watchdogs.retain(|it| it.0.strong_count() > 0);
        watchdogs.push((key, watchdog.clone()));
        watchdog
    }

    /// It tries each operation once. Its flushes fail once more than `earlier_failures` have.
    pub(super) fn device(&self, member: &Member, earlier_failures: u64) -> Rc<dyn Device> {
        let watched = self.watchdog(member).wrap(self.opener.open(&member.file));
        Rc::new(SharedDevice::new(watched, &member.sharing, &self.runtime, earlier_failures))
    }

    /// A member by itself, with the offsets of its device.
    pub fn alone(&self, member: &Member) -> Retrying {
        Retrying::new(self.device(member, member.sharing.failed_flushes()), &self.runtime)
    }
}
