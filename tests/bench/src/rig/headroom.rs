// SPDX-License-Identifier: GPL-2.0

//! Lets quinn send at once after a rebind.
//!
//! Its congestion window is full of what the old path lost, so by itself it would wait for a probe
//! time-out that doubles while the host is away.

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;
use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::time::Instant;

/// Makes CUBIC controllers whose window can be opened until the next acknowledgement.
#[derive(Default)]
pub struct Headroom(AtomicBool);

impl Headroom {
    pub fn grant(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl ControllerFactory for Headroom {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Cubic {
            inner: Arc::new(CubicConfig::default()).build(now, mtu),
            headroom: self,
        })
    }
}

struct Cubic {
    inner: Box<dyn Controller>,
    headroom: Arc<Headroom>,
}

impl Controller for Cubic {
    fn window(&self) -> u64 {
        // The probes that were sent while away count too.
        let extra = 3 * self.inner.initial_window();
        self.inner.window() + extra * u64::from(self.headroom.0.load(Ordering::Relaxed))
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.headroom.0.store(false, Ordering::Relaxed);
        self.inner.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.inner.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            inner: self.inner.clone_box(),
            headroom: self.headroom.clone(),
        })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
