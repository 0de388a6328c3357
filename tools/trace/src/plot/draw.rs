// SPDX-License-Identifier: GPL-2.0

//! One direction of a connection, as SVG.

use super::follow::{Connection, Placed};
use anyhow::{ensure, Context, Result};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::collections::HashSet;
use std::ops::Range;

const SIZE: (u32, u32) = (820, 440);
const FONT: (&str, u32) = ("sans-serif", 16);
const INK: RGBColor = RGBColor(50, 50, 50);
const GREY: RGBColor = RGBColor(130, 130, 130);
/// The paths take these colours in turn. Colour-blind readers can tell them apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];
/// The width that a message's label needs, in pixels.
const LABEL_ROOM: i32 = 16;
/// The usual right and bottom edges of the legend, in pixels. Labels keep clear of it.
const LEGEND: (i32, i32) = (600, 115);

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// What is to be drawn.
struct View<'a> {
    connection: &'a Connection,
    sender: usize,
    /// The segments within the plot's time, earliest first.
    segments: Vec<&'a Placed>,
    /// How much had been acknowledged before the first of those segments.
    acknowledged: Option<i64>,
    time: Range<f64>,
    bytes: Range<f64>,
    unit: (f64, &'static str),
}

impl<'a> View<'a> {
    fn new(
        connection: &'a Connection,
        sender: usize,
        from: Option<f64>,
        to: Option<f64>,
    ) -> Result<Self> {
        let mut segments: Vec<_> = connection.segments.iter().collect();
        segments.sort_by(|one, other| one.time.total_cmp(&other.time));
        let last = segments.last().map_or(0.0, |segment| segment.time);
        let (from, to) = (from.unwrap_or(0.0), to.map_or(last, |to| to.min(last)));
        ensure!(
            from < to,
            "there is no time to draw; the connection's segments span {last:.3} s"
        );
        let earlier = segments
            .iter()
            .filter(|s| s.time < from && s.sender != sender);
        let acknowledged = earlier.filter_map(|segment| segment.ack).max();
        segments.retain(|segment| (from..=to).contains(&segment.time));

        let data = || {
            segments
                .iter()
                .filter(|s| s.sender == sender && s.end > s.start)
        };
        let (low, high) = Option::zip(data().map(|s| s.start).min(), data().map(|s| s.end).max())
            .context("no data was sent in that direction and time")?;
        let low = acknowledged.map_or(low, |ack| ack.min(low));
        let unit = match high - low {
            ..10_000 => (1.0, "bytes"),
            10_000..10_000_000 => (1e3, "kB"),
            _ => (1e6, "MB"),
        };
        let margin = (high - low) as f64 * 0.03;
        Ok(Self {
            connection,
            sender,
            segments,
            acknowledged,
            time: from..to + (to - from) * 0.01,
            bytes: (low as f64 - margin) / unit.0..(high as f64 + margin) / unit.0,
            unit,
        })
    }

    fn point(&self, time: f64, position: i64) -> (f64, f64) {
        let y = position as f64 / self.unit.0;
        (time, y.clamp(self.bytes.start, self.bytes.end))
    }

    fn data(&self) -> impl Iterator<Item = &Placed> {
        let all = self.segments.iter().copied();
        all.filter(|segment| segment.sender == self.sender && segment.end > segment.start)
    }

    /// A stroke for each segment, from its first byte to its last. Here and below, what would
    /// cover the same pixels again is left out, so that a long capture gives a small file.
    fn draw_data(&self, chart: &mut Chart<'_, '_>) -> Result<()> {
        let mut shown = 0;
        for (index, path) in self.connection.paths.iter().enumerate() {
            let mut drawn = HashSet::new();
            let strokes: Vec<_> = (self.data().filter(|segment| segment.path == index))
                .filter_map(|s| {
                    let ends = [s.start, s.end].map(|end| self.point(s.time, end));
                    let [low, high] = ends.map(|end| chart.backend_coord(&end));
                    let height = (low.1 - high.1).max(2);
                    drawn.insert((low, height)).then_some((ends[0], height))
                })
                .collect();
            if strokes.is_empty() {
                continue;
            }
            let style = COLOURS[shown % COLOURS.len()].filled();
            let series = chart.draw_series(strokes.into_iter().map(|(low, height)| {
                EmptyElement::at(low) + Rectangle::new([(-1, -height), (1, 0)], style)
            }))?;
            if shown < COLOURS.len() {
                let path = [*path, path.reversed()][self.sender];
                series
                    .label(format!("data, {} to {}", path.local, path.remote))
                    .legend(move |(x, y)| Rectangle::new([(x + 9, y - 5), (x + 12, y + 5)], style));
            }
            shown += 1;
        }
        Ok(())
    }

    fn draw_retransmissions(&self, chart: &mut Chart<'_, '_>) -> Result<()> {
        let mut drawn = HashSet::new();
        let points: Vec<_> = (self.data().filter(|segment| segment.is_retransmission))
            .map(|s| self.point(s.time, s.start.midpoint(s.end)))
            .filter(|point| drawn.insert(chart.backend_coord(point)))
            .collect();
        if !points.is_empty() {
            chart
                .draw_series(points.into_iter().map(|point| Circle::new(point, 4, INK)))?
                .label("sent again")
                .legend(|(x, y)| Circle::new((x + 10, y), 4, INK));
        }
        Ok(())
    }

    fn draw_acks(&self, chart: &mut Chart<'_, '_>) -> Result<()> {
        let mut highest = self.acknowledged;
        let mut stairs = Vec::from_iter(highest.map(|ack| self.point(self.time.start, ack)));
        for segment in self.segments.iter().filter(|s| s.sender != self.sender) {
            if segment.ack > highest {
                let corners = [highest, segment.ack].into_iter().flatten();
                stairs.extend(corners.map(|ack| self.point(segment.time, ack)));
                highest = segment.ack;
            }
        }
        let last = self.segments.last().map(|segment| segment.time);
        stairs.extend(last.zip(highest).map(|(time, ack)| self.point(time, ack)));
        stairs.dedup_by_key(|point| chart.backend_coord(point));
        chart
            .draw_series(LineSeries::new(stairs, GREY))?
            .label("acknowledged")
            .legend(|(x, y)| PathElement::new([(x, y), (x + 20, y)], GREY));
        Ok(())
    }

    /// A dashed line for the messages of each moment, with their names where there is room.
    fn draw_messages(&self, chart: &mut Chart<'_, '_>) -> Result<()> {
        let mut marks: Vec<(f64, i32, Vec<String>)> = Vec::new();
        for segment in &self.segments {
            let Some(name) = segment.message.map(|message| format!("{message:?}")) else {
                continue;
            };
            let (x, _) = chart.backend_coord(&(segment.time, self.bytes.start));
            match marks.last_mut() {
                Some((_, at, names)) if x - *at < LABEL_ROOM => {
                    if !names.contains(&name) {
                        names.push(name);
                    }
                }
                _ => marks.push((segment.time, x, vec![name])),
            }
        }
        for (time, x, names) in marks {
            let ends = [(time, self.bytes.start), (time, self.bytes.end)];
            chart.draw_series(DashedLineSeries::new(ends, 8, 6, GREY.into()))?;
            // The label goes to the side that the data has left free.
            let sent = self
                .data()
                .take_while(|segment| segment.time <= time)
                .last();
            let height = sent.map_or(self.bytes.start, |s| self.point(time, s.end).1);
            let below = (height - self.bytes.start) / (self.bytes.end - self.bytes.start);
            let (end, side, inset) = match below > 0.4 {
                true => (ends[0], HPos::Left, -8),
                false if x < LEGEND.0 => (ends[1], HPos::Right, LEGEND.1),
                false => (ends[1], HPos::Right, 8),
            };
            let font = FONT.into_font().transform(FontTransform::Rotate270);
            let style = font.color(&INK).pos(Pos::new(side, VPos::Bottom));
            let label = Text::new(names.join(", "), (-2, inset), style);
            chart
                .plotting_area()
                .draw(&(EmptyElement::at(end) + label))?;
        }
        Ok(())
    }
}

/// Draws what end `sender` sent between two times, which count from the first segment.
pub fn svg(
    connection: &Connection,
    sender: usize,
    from: Option<f64>,
    to: Option<f64>,
) -> Result<String> {
    let view = View::new(connection, sender, from, to)?;
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .margin(14)
            .x_label_area_size(42)
            .y_label_area_size(62)
            .build_cartesian_2d(view.time.clone(), view.bytes.clone())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.07))
            .label_style(FONT.into_font().color(&INK))
            .y_label_formatter(&|y| format!("{}", (y * 1e3).round() / 1e3 + 0.0))
            .x_desc("time (s)")
            .y_desc(format!("sequence number ({})", view.unit.1))
            .draw()?;
        view.draw_data(&mut chart)?;
        view.draw_retransmissions(&mut chart)?;
        view.draw_acks(&mut chart)?;
        view.draw_messages(&mut chart)?;
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .background_style(WHITE.mix(0.85))
            .label_font(FONT.into_font().color(&INK))
            .draw()?;
        area.present()?;
    }
    Ok(svg)
}
