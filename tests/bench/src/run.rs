// SPDX-License-Identifier: GPL-2.0

//! What a run was asked for, and the samples that it has taken.

use crate::rig::Contender;
use anyhow::{ensure, Result};
use std::env;

struct Series {
    metric: &'static str,
    contender: String,
    case: String,
    samples: Vec<f64>,
}

pub struct Run {
    measure: String,
    /// The clock counts instructions and skips idle time.
    pub icount: bool,
    /// Fewer samples, for tuning.
    pub quick: bool,
    /// Print the packets of each move.
    pub trace: bool,
    rivals: bool,
    series: Vec<Series>,
}

impl Run {
    pub fn from_environment(measure: &str) -> Result<Self> {
        let is = |name, value| env::var(name).is_ok_and(|found| found == value);
        ensure!(
            is("CLOCK", "icount") || is("CLOCK", "real"),
            "this program runs only in the test VM: use tests/bench/run.sh"
        );
        Ok(Self {
            measure: measure.into(),
            icount: is("CLOCK", "icount"),
            quick: is("QUICK", "1"),
            trace: is("TRACE", "1"),
            rivals: !is("RIVALS", "0"),
            series: Vec::new(),
        })
    }

    /// Those of `contenders` that take part.
    pub fn among(&self, contenders: &[Contender]) -> Vec<Contender> {
        let wanted = |contender: &Contender| {
            self.rivals || matches!(contender, Contender::Tcp | Contender::Migrate)
        };
        contenders.iter().copied().filter(wanted).collect()
    }

    pub fn record(&mut self, metric: &'static str, contender: &str, case: &str, sample: f64) {
        let same = |series: &&mut Series| {
            (series.metric, &*series.contender, &*series.case) == (metric, contender, case)
        };
        match self.series.iter_mut().find(same) {
            Some(series) => series.samples.push(sample),
            None => self.series.push(Series {
                metric,
                contender: contender.into(),
                case: case.into(),
                samples: vec![sample],
            }),
        }
    }

    /// One line of JSON for each series. What never happened is `null`.
    pub fn print(&self) {
        let clock = if self.icount { "icount" } else { "real" };
        let number = |sample: &f64| match sample.is_finite() {
            true => ((sample * 1e3).round() / 1e3).to_string(),
            false => "null".into(),
        };
        for series in &self.series {
            let samples: Vec<_> = series.samples.iter().map(number).collect();
            println!(
                r#"{{"clock":"{clock}","measure":{:?},"metric":{:?},"contender":{:?},"case":{:?},"samples":[{}]}}"#,
                self.measure,
                series.metric,
                series.contender,
                series.case,
                samples.join(",")
            );
        }
    }
}
