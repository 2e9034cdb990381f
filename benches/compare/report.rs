//! Interleaved rounds, and the table and the chart of their results.

use std::fmt::Write;
use std::time::Instant;

/// Which way a figure improves.
#[derive(Clone, Copy, PartialEq)]
pub enum Better {
    Higher,
    Lower,
}

/// The figures of pathgate and of what it is set beside, round by round.
pub type Pairs = Vec<(f64, f64)>;

pub struct Report {
    /// Each row's name, the lowest, median and highest of its ratios, and which way is better.
    charted: Vec<(String, [f64; 3], Better)>,
}

/// Measures both sides `rounds` times after one round to warm up, and swaps who goes first each
/// time. `measure` is told whether it is the first side's turn.
pub fn interleave<T>(rounds: usize, mut measure: impl FnMut(bool) -> T) -> Vec<(T, T)> {
    let round = |number: usize| {
        let first = number.is_multiple_of(2);
        let one = measure(first);
        let other = measure(!first);
        if first { (one, other) } else { (other, one) }
    };
    (0..=rounds).map(round).collect::<Vec<_>>().split_off(1)
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

impl Report {
    pub fn start() -> Self {
        println!(
            "Each cell is the median (lowest to highest) of the rounds. Ratios are taken within a round.\n"
        );
        println!("| Work | pathgate | Baseline | Ratio |\n|---|---|---|---|");
        Self {
            charted: Vec::new(),
        }
    }

    /// Prints a row, and puts it in the chart.
    pub fn compare(&mut self, work: &str, pairs: &Pairs, better: Better) {
        self.charted
            .push((work.into(), Self::print(work, pairs), better));
    }

    /// Prints a row, and gives its ratios' spread.
    pub fn print(work: &str, pairs: &Pairs) -> [f64; 3] {
        let of = |figure: fn(&(f64, f64)) -> f64| spread(pairs.iter().map(figure).collect());
        let ours = of(|pair| pair.0);
        let theirs = of(|pair| pair.1);
        let ratio = of(|pair| pair.0 / pair.1);
        println!(
            "| {work} | {} | {} | {} |",
            cell(ours),
            cell(theirs),
            cell(ratio)
        );
        ratio
    }

    /// Prints a row for a figure that has nothing beside it.
    pub fn absolute(work: &str, figures: Vec<f64>) {
        println!("| {work} | {} | | |", cell(spread(figures)));
    }

    /// An SVG of the ratios, if there are any, drawn so that further right is always better.
    pub fn chart(&self) -> Option<String> {
        const LEFT: f64 = 440.0;
        if self.charted.is_empty() {
            return None;
        }
        let x = |margin: f64| LEFT + 130.0 + 130.0 * margin.log2().clamp(-1.0, 2.0);
        let bottom = 40 + 26 * self.charted.len();
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='920' height='{}' font-family='sans-serif' font-size='13'>\n\
             <rect width='100%' height='100%' fill='white'/>\n\
             <text x='{LEFT}' y='20' font-weight='bold'>pathgate beside its baseline, with the spread</text>\n",
            bottom + 30
        );
        for (margin, label) in [
            (0.5, "half as good"),
            (1.0, "equal"),
            (2.0, "twice as good"),
            (4.0, "4 times or more"),
        ] {
            let x = x(margin);
            let colour = if margin == 1.0 { "#333" } else { "#ddd" };
            writeln!(svg, "<path d='M{x} 32V{bottom}' stroke='{colour}'/>").unwrap();
            writeln!(
                svg,
                "<text x='{x}' y='{}' text-anchor='middle'>{label}</text>",
                bottom + 18
            )
            .unwrap();
        }
        for (index, (work, ratios, better)) in self.charted.iter().enumerate() {
            let y = 50 + 26 * index;
            let [low, median, high] = ratios.map(|ratio| x(better.margin(ratio)));
            let colour = "#1f6fb2";
            writeln!(
                svg,
                "<text x='{}' y='{}' text-anchor='end'>{work}</text>",
                LEFT - 14.0,
                y + 4
            )
            .unwrap();
            writeln!(
                svg,
                "<path d='M{low:.1} {y}H{high:.1}' stroke='{colour}' stroke-width='2'/>"
            )
            .unwrap();
            writeln!(
                svg,
                "<circle cx='{median:.1}' cy='{y}' r='5' fill='{colour}'/>"
            )
            .unwrap();
            writeln!(
                svg,
                "<text x='{:.1}' y='{}'>{}x</text>",
                low.max(high) + 10.0,
                y + 4,
                figure(ratios[1])
            )
            .unwrap();
        }
        Some(svg + "</svg>\n")
    }
}

impl Better {
    /// How many times better pathgate is than the baseline.
    fn margin(self, ratio: f64) -> f64 {
        if self == Self::Higher {
            ratio
        } else {
            1.0 / ratio
        }
    }
}

/// The lowest, the median and the highest.
fn spread(mut figures: Vec<f64>) -> [f64; 3] {
    figures.sort_by(f64::total_cmp);
    let last = figures.len() - 1;
    [
        figures[0],
        f64::midpoint(figures[last / 2], figures[last.div_ceil(2)]),
        figures[last],
    ]
}

fn cell([low, median, high]: [f64; 3]) -> String {
    format!("{} ({} to {})", figure(median), figure(low), figure(high))
}

fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|bound| value < **bound).count();
    format!("{value:.decimals$}")
}
