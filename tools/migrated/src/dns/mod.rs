// SPDX-License-Identifier: GPL-2.0

//! Keeps the host's name pointing at it, from a thread that no move ever waits for.

mod addresses;
mod key;
mod tsig;
mod update;

pub use key::Key;

use crate::config::{Config, Pattern};
use crate::paths::Paths;
use crate::tracker::backoff;
use hickory_proto::rr::Name;
use migrate_host::text::listed;
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use std::{io, thread};

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub name: Name,
    pub zone: Name,
    pub servers: Vec<SocketAddr>,
    pub key: Key,
    pub interfaces: Vec<Pattern>,
}

/// With or without its last dot, a name is absolute.
pub fn parse_name(text: &str) -> Option<Name> {
    let mut name = Name::from_ascii(text)
        .ok()
        .filter(|name| name.num_labels() > 0)?;
    name.set_fqdn(true);
    Some(name)
}

/// An update that is to be made.
#[derive(Clone, PartialEq)]
struct Job {
    settings: Settings,
    addresses: Vec<IpAddr>,
    /// The servers that have a route, each with the address to send from.
    servers: Vec<(SocketAddr, IpAddr)>,
}

#[derive(Default)]
struct Mailbox {
    /// `Some` is news for the thread: its next job, or that it has none.
    next: Option<Option<Job>>,
    outcome: Option<Result<String, String>>,
}

struct Shared {
    mailbox: Mutex<Mailbox>,
    posted: Condvar,
    /// Tells the event loop of a new outcome.
    bell: EventFd,
}

impl Shared {
    fn mailbox(&self) -> MutexGuard<'_, Mailbox> {
        self.mailbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tries each server until one confirms. Returns whether one did.
    fn attempt(&self, job: &Job) -> bool {
        let superseded = || self.mailbox().next.is_some();
        let mut errors = Vec::new();
        let done = job.servers.iter().any(|(server, source)| {
            let result = update::send(&job.settings, &job.addresses, *server, *source, superseded);
            result
                .map_err(|error| errors.push(format!("{server}: {error}")))
                .is_ok()
        });
        let (name, addresses) = (&job.settings.name, listed(&job.addresses));
        let outcome = match done {
            true => Ok(format!("{name} is now {addresses}")),
            false if superseded() => return false,
            false => Err(format!("cannot update {name}: {}", errors.join("; "))),
        };
        let mut mailbox = self.mailbox();
        let repeated = mailbox.outcome.as_ref() == Some(&outcome);
        if mailbox.next.is_none() {
            mailbox.outcome = Some(outcome.clone());
        }
        drop(mailbox);
        // The counter cannot fill up.
        let _ = self.bell.write(1);
        match outcome {
            Ok(text) => log!(Info, "dns: {text}"),
            Err(text) if !repeated => log!(Warning, "dns: {text}; will keep trying"),
            Err(_) => {}
        }
        done
    }

    fn serve(&self) {
        let (mut job, mut failures) = (None, 0);
        loop {
            let (mailbox, idle) = (self.mailbox(), |mailbox: &mut Mailbox| {
                mailbox.next.is_none()
            });
            let mut mailbox = match job {
                None => self
                    .posted
                    .wait_while(mailbox, idle)
                    .unwrap_or_else(PoisonError::into_inner),
                Some(_) => {
                    self.posted
                        .wait_timeout_while(mailbox, backoff(failures), idle)
                        .unwrap_or_else(PoisonError::into_inner)
                        .0
                }
            };
            if let Some(next) = mailbox.next.take() {
                (job, failures) = (next, 0);
            }
            drop(mailbox);
            job = job.filter(|job| !self.attempt(job));
            failures = failures.saturating_add(1);
        }
    }
}

pub struct Publisher {
    shared: Arc<Shared>,
    /// What the thread was last told, or why there was nothing to tell it.
    posted: Option<Result<Job, String>>,
}

impl Publisher {
    pub fn start() -> io::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let shared = Arc::new(Shared {
            mailbox: Mutex::default(),
            posted: Condvar::new(),
            bell,
        });
        let theirs = shared.clone();
        thread::Builder::new()
            .name("dns".into())
            .spawn(move || theirs.serve())?;
        Ok(Self {
            shared,
            posted: None,
        })
    }

    /// Has the records updated if they should change, or with `again` in any case. Returns when to
    /// look next, if that is not left to events.
    pub fn review(
        &mut self,
        config: &Config,
        paths: &mut Paths<'_>,
        again: bool,
    ) -> Option<Instant> {
        let wanted = match &config.dns {
            None => None,
            Some(settings) => {
                let published = self.posted.iter().flatten().flat_map(|job| &job.addresses);
                if let Some(until) = addresses::fading(published, config, paths) {
                    return Some(until);
                }
                let job = addresses::plan(settings, config, paths);
                Some(job.map_err(|cause| format!("cannot update {}: {cause}", settings.name)))
            }
        };
        if wanted == self.posted && !again {
            return None;
        }
        if let Some(Err(cause)) = &wanted {
            log!(Warning, "dns: {cause}");
        }
        *self.shared.mailbox() = Mailbox {
            next: Some(wanted.clone().and_then(Result::ok)),
            outcome: wanted.clone().map(|wanted| {
                wanted.and_then(|job| {
                    Err(format!(
                        "the update of {} is not confirmed yet",
                        job.settings.name
                    ))
                })
            }),
        };
        self.shared.posted.notify_one();
        self.posted = wanted;
        None
    }

    pub fn outcome(&self) -> Option<Result<String, String>> {
        self.shared.mailbox().outcome.clone()
    }

    pub fn acknowledge(&self) {
        // It fails only if there is nothing to read.
        let _ = self.shared.bell.read();
    }
}

impl AsFd for Publisher {
    /// Readable when there is a new outcome.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.bell.as_fd()
    }
}
