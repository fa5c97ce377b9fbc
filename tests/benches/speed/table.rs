//! Prints results as the rows of a Markdown table, as they come.

/// One figure for each round.
#[derive(Clone, Default)]
pub struct Series(Vec<f64>);

impl Series {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        Self(values.into_iter().collect())
    }

    pub fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    fn sorted(&self) -> Vec<f64> {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self) -> f64 {
        let values = self.sorted();
        (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
    }

    fn with_spread(&self, unit: &str) -> String {
        let (median, values) = (figure(self.median()), self.sorted());
        match values[..] {
            [low, .., high] => format!("{median} {unit} ({}–{})", figure(low), figure(high)),
            _ => format!("{median} {unit}"),
        }
    }
}

fn figure(value: f64) -> String {
    let decimals = if value >= 100.0 {
        0
    } else if value >= 10.0 {
        1
    } else if value >= 1.1 {
        2
    } else {
        3
    };
    format!("{value:.decimals$}")
}

pub fn objects(count: usize) -> String {
    format!("{}M", count as f64 / 1e6)
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub struct Table {
    missed: usize,
    rows: usize,
}

impl Table {
    pub fn start() -> Self {
        println!("| what | evictd | reference | ratio | target |\n|---|---|---|---|---|");
        Self { missed: 0, rows: 0 }
    }

    /// The ratio is taken round by round, so that a drift in the machine's speed cancels.
    pub fn ratio(
        &mut self,
        what: &str,
        unit: &str,
        ours: &Series,
        (name, theirs): (&str, &Series),
        target: Target,
    ) {
        let ratios = Series::of(
            ours.0
                .iter()
                .zip(&theirs.0)
                .map(|(ours, theirs)| ours / theirs),
        );
        let verdict = self.verdict(ratios.median(), target, "×");
        let (ours, theirs) = (ours.with_spread(unit), theirs.with_spread(unit));
        println!(
            "| {what} | {ours} | {name}: {theirs} | {} | {verdict} |",
            ratios.with_spread("×")
        );
    }

    pub fn absolute(
        &mut self,
        what: &str,
        unit: &str,
        ours: &Series,
        beside: Option<(&str, &Series)>,
        target: Target,
    ) {
        let verdict = self.verdict(ours.median(), target, unit);
        let beside = beside.map(|(name, theirs)| format!("{name}: {}", theirs.with_spread(unit)));
        println!(
            "| {what} | {} | {} | | {verdict} |",
            ours.with_spread(unit),
            beside.unwrap_or_default()
        );
    }

    fn verdict(&mut self, value: f64, target: Target, unit: &str) -> String {
        let (is_met, sign, bound) = match target {
            Target::AtLeast(bound) => (value >= bound, '≥', bound),
            Target::AtMost(bound) => (value <= bound, '≤', bound),
            Target::None => return String::new(),
        };
        self.rows += 1;
        self.missed += usize::from(!is_met);
        format!(
            "{sign} {bound} {unit}: {}",
            if is_met { "met" } else { "**missed**" }
        )
    }

    pub fn finish(self) {
        println!(
            "\n{} of {} targets met.",
            self.rows - self.missed,
            self.rows
        );
    }
}
