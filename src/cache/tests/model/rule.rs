//! The policies that the model knows, with their parameters as fields.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// Type 1 has no beta.
    Lppb {
        beta: Option<f64>,
        exact: bool,
        idle: u64,
        origin_idle: Option<u64>,
    },
    Alfu {
        p: f64,
        q: f64,
    },
    Luv {
        lambda: f64,
        grace: f64,
        goal: &'static str,
        history: bool,
    },
    ResponseDelay,
    Accumulative,
    Tdif {
        threshold: f64,
        p: f64,
    },
    Lru,
    Fifo,
    Lfu {
        history: bool,
    },
    Size,
    Log2Size,
    LruMin,
    HyperG,
    SizeAdjustedLru,
    GdSize {
        goal: &'static str,
    },
    Gdsf {
        goal: &'static str,
        history: bool,
    },
    Hybrid {
        wb: f64,
        wn: f64,
    },
    Mix([f64; 4]),
    Lnc {
        samples: u32,
        b: f64,
    },
    Lrv {
        goal: &'static str,
    },
    SwLfu {
        goal: &'static str,
        history: bool,
    },
    Lfuda,
    Sieve,
    S3Fifo {
        small: f64,
    },
}

impl Rule {
    /// Every policy, with its parameters at their defaults, their ends and between.
    pub fn all() -> Vec<Rule> {
        use Rule::*;
        let mut all = vec![
            ResponseDelay,
            Accumulative,
            Lru,
            Fifo,
            Size,
            Log2Size,
            LruMin,
            HyperG,
            SizeAdjustedLru,
            Lfuda,
            Sieve,
        ];
        for flag in [false, true] {
            all.push(Lfu { history: flag });
            let settings = [
                (None, 12, None),
                (Some(0.5), 12, None),
                (Some(0.9), 30, Some(5)),
            ];
            all.extend(settings.map(|(beta, idle, origin_idle)| Lppb {
                beta,
                exact: flag,
                idle,
                origin_idle,
            }));
            for (goal, lambda, grace) in [
                ("hits", 0.0, 0.0),
                ("hits", 0.01, 0.1),
                ("bytes", 1.0, 0.0),
                ("latency", 0.0001, 0.0),
                ("balanced", 0.05, 1.0),
            ] {
                all.extend([
                    Luv {
                        lambda,
                        grace,
                        goal,
                        history: flag,
                    },
                    Gdsf {
                        goal,
                        history: flag,
                    },
                ]);
            }
        }
        all.extend([(1.0, 1.0), (0.0, 1.0), (5.0, 0.5)].map(|(p, q)| Alfu { p, q }));
        all.extend([0.0, 0.5, 1.0].map(|p| Tdif {
            threshold: 200.0,
            p,
        }));
        all.extend(["hits", "latency", "packets"].map(|goal| GdSize { goal }));
        all.extend([(8192.0, 0.9), (0.0, 4.0)].map(|(wb, wn)| Hybrid { wb, wn }));
        all.extend([[0.1, 1.0, 1.0, 1.0], [1.0, 0.0, 2.0, 0.5]].map(Mix));
        all.extend([(3, 1.3), (2, 0.0), (1, 4.0)].map(|(samples, b)| Lnc { samples, b }));
        all.extend(["hits", "bytes"].map(|goal| Lrv { goal }));
        all.extend(
            [("hits", true), ("latency", false)].map(|(goal, history)| SwLfu { goal, history }),
        );
        all.extend([0.1, 0.5].map(|small| S3Fifo { small }));
        all
    }

    /// The policy's spec. Each arm ends in `:` or `,`, because `admission=` is appended.
    pub fn spec(self, admission: bool) -> String {
        let start = match self {
            Rule::Lppb {
                beta,
                exact,
                idle,
                origin_idle,
            } => {
                let name = beta.map_or("lppb-r1:".into(), |beta| format!("lppb-r2:beta={beta},"));
                let origin_idle = origin_idle.map_or("never".into(), |idle| idle.to_string());
                format!("{name}exact={exact},idle={idle},origin_idle={origin_idle},")
            }
            Rule::Alfu { p, q } => format!("alfu:p={p},q={q},"),
            Rule::Luv {
                lambda,
                grace,
                goal,
                history,
            } => format!("luv:lambda={lambda},grace={grace},goal={goal},history={history},"),
            Rule::ResponseDelay => "response-delay:".into(),
            Rule::Accumulative => "accumulative:".into(),
            Rule::Tdif { threshold, p } => format!("tdif:threshold={threshold}ms,p={p},"),
            Rule::Lru => "lru:".into(),
            Rule::Fifo => "fifo:".into(),
            Rule::Lfu { history } => format!("lfu:history={history},"),
            Rule::Size => "size:".into(),
            Rule::Log2Size => "log2size:".into(),
            Rule::LruMin => "lru-min:".into(),
            Rule::HyperG => "hyper-g:".into(),
            Rule::SizeAdjustedLru => "size-adjusted-lru:".into(),
            Rule::GdSize { goal } => format!("gd-size:goal={goal},"),
            Rule::Gdsf { goal, history } => format!("gdsf:goal={goal},history={history},"),
            Rule::Hybrid { wb, wn } => format!("hybrid:wb={wb},wn={wn},"),
            Rule::Mix([r1, r2, r3, r4]) => format!("mix:r1={r1},r2={r2},r3={r3},r4={r4},"),
            Rule::Lnc { samples, b } => format!("lnc-r-w3:samples={samples},b={b},"),
            Rule::Lrv { goal } => format!("lrv:goal={goal},"),
            Rule::SwLfu { goal, history } => format!("sw-lfu:goal={goal},history={history},"),
            Rule::Lfuda => "lfuda:".into(),
            Rule::Sieve => "sieve:".into(),
            Rule::S3Fifo { small } => format!("s3-fifo:small={small},"),
        };
        format!("{start}admission={admission}")
    }

    pub fn keeps_history(self) -> bool {
        match self {
            Rule::Luv { history, .. }
            | Rule::Lfu { history }
            | Rule::SwLfu { history, .. }
            | Rule::Gdsf { history, .. } => history,
            _ => matches!(
                self,
                Rule::S3Fifo { .. } | Rule::Lnc { .. } | Rule::Lrv { .. }
            ),
        }
    }
}
