"""Calls of the listed functions. Run as a script, it writes them and the data for R."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def _split(text):
    return [one.strip() for one in text.replace("\n", ";").split(";") if one.strip()]


# Right sides that get the columns of R's ``model.matrix``.
SAME_COLUMNS = _split("""
    I(x * !t); I(x * !t + 1); I(!t & x > 0); I(t == !(x > 0)); I(!!t); I(2^!t)
    I(x - !j %in% 2:3); ifelse(!t, x, z); (!t); I(t | !x > 0 & j < 3)
    I(-z^2); I(z^-1); I(2^j^0.5); I(x %% 0.5); I(-j %% 3); I(j %% -3); I(x %/% 0.25)
    I(2 * j %/% 2); I(t + t); I(-t); I(x * TRUE + FALSE + pi); I(j & t)
    I(j %in% -1:2); I(j %in% 4:2); I((j + 0.1) %in% 1.1:4.1); I(j %in% (2 * c(1, 2)))
    I(j %in% (c(1, 2) + c(2, 3))); I(j %in% c("2", 3)); I(t %in% 1); I(j %in% TRUE)
    I(t %in% "TRUE"); I(a %in% "p"); I(j == "2"); I(factor(t) == "TRUE")
    I(factor(j) != 2); I(j %in% c(1:2, 5)); I(factor(day) == "2020-01-03")
    I(j %in% seq(5, 2)); I(j %in% seq(3)); I(j %in% seq(1, 5, 2)); I(j %in% seq(to = 2))
    I(j %in% seq(5, 1, by = -3)); I(j %in% seq(to = 4, from = 2))
    I(j %in% seq(2, length.out = 2)); I(j %in% seq(to = 5, by = 2, length.out = 2))
    I(j %in% seq(1, 5, length.out = 3)); I(j %in% seq(2, by = 3, length.out = 2))
    I(x > 0 & log(x) < 0); I(x < 0 | sqrt(x) > 1); ifelse(x > 0, log(x) > 0, TRUE)
    sqrt(z); abs(x = x); exp(t); exp(x = t); log(z); log(z, 3); log(base = 3, x = z)
    log(z, base = j + 1); log2(z); log10(z); log1p(z); floor(x); ceiling(x); sign(x)
    sin(x); cos(x); qlogis(z / 10); plogis(x); pmin(x, 0); pmax(0, x, t); pmin(t, 0.5)
    round(x); round(j / 2); round(z, 1); round(x, digits = 1); round(25 * j, -1)
    round(z / 10, 2); as.numeric(t); as.numeric(x > 0); as.numeric(day)
    as.numeric(as.character(j)); ifelse(t, "u", "v"); ifelse(j - 2, x, 1)
    ifelse(no = x, yes = z, test = t); ifelse(t, a, "z"); ifelse(t, 1, "z")
    factor(j); factor(x = j); as.factor(t); factor(j, 5:1); factor(j, levels = 0:6)
    factor(t, c(TRUE, FALSE)); factor(t, levels = c("TRUE", "FALSE")); factor(day)
    factor(a, c("r", "p", "q"), c("z", "y", "x")); factor(a, labels = c(2, 1, 2))
    factor(j, c("2", "1", "3", "4", "5")); factor(x > 0, labels = c("z", "y"))
    relevel(factor(t), ref = "TRUE"); relevel(factor(x > 0), "TRUE")
    relevel(factor(a), 3); relevel(factor(j + 1), "3"); relevel(factor(j + 1), 3)
    relevel(factor(j, 0:5), 3); relevel(factor(day), "2020-01-03")
    relevel(ref = "q", x = factor(a)); interaction(a, t)
    interaction(t, x > 0, sep = "_")
    interaction(a, j > 1 | a == "p", drop = TRUE); relevel(interaction(a, t), 2)
    dummy(a, "q"); dummy(t, "TRUE"); dummy(j + 1, "3"); dummy(j, 3)
    C(factor(a), contr.sum); C(factor(a), sum); C(factor(a), "contr.helmert")
    C(factor(j), contr.poly); C(factor(a), contr.SAS); C(factor(j), contr.treatment)
    C(factor(a), cbind(c(1, 0, -1), c(1, -2, 1)))
    scale(x); scale(x, FALSE); scale(x, TRUE, FALSE); scale(x, scale = FALSE); scale(t)
    scale(x, 1, 2); scale(x, center = 1); scale(x, center = 0, scale = sd(z))
    poly(x, 3); poly(x, degree = 2); poly(x, 2, raw = TRUE); poly(x); poly(x = z)
    bs(x); bs(x, 5); bs(x, df = 4, degree = 2); bs(x, NULL, c(0.5, 0), 1)
    bs(x, knots = 0.5 * c(-1, 1)); bs(x, 5, Boundary.knots = c(1, -1))
    bs(x, 4, NULL, 2, FALSE, c(-3, 3)); 0 + bs(x, 5, intercept = TRUE); bs(j, 5)
    bs(pmax(x, 0.3), 5); bs(pmin(x, 0), 5); bs(pmin(x, 0), 3, degree = 1)
    ns(x); ns(x, 3); ns(x, NULL, 0); ns(x, 2, knots = -c(0.5, 0)); ns(x, df = 1)
    ns(x, knots = seq(from = 0, to = 1, length.out = 3)); 0 + ns(x, 3, intercept = TRUE)
    ns(x, 3, NULL, FALSE, c(-1, 1)); ns(x, knots = quantile(x, 1:2 / 3))
    x * 1; x / 1; (1 + x) * z; x + z - x; x + z + x:z - x:z; (x + z + j)^2; x / (z + j)
    (x + z) / j; x + z %in% x; x * z - 1; x - 0; (x + z > 4)
""")
# R runs these too. Each must be refused, with these words.
REFUSED = {
    **dict.fromkeys(
        _split("x + 1/j; x + 1:z; x + z:1; x + 1 * z; x + z %in% 1; x + (z - z):j"),
        "Put arithmetic in I",
    ),
    **dict.fromkeys(
        _split("""
            plogis(x, z); qlogis(z / 10, lower.tail = FALSE); pmin(x, 0, na.rm = TRUE)
            factor(j, 1:5, 1:5, 9); factor(j, exclude = 9); seq(along.with = x)
            interaction(a, t, lex.order = TRUE); C(factor(j), contr.sum, 2)
        """),
        "the arguments must be those of",
    ),
    "I(log(x) > 0)": "NaN",
    "I(!log(x))": "NaN",
    "ifelse(sqrt(x) > 1, 1, 0)": "NaN",
    'ifelse(t, "u", NA)': "not among its levels",
    "interaction(a, sqrt(x) > 1)": "missing category",
    'I(j < "10")': "as text",
    "I(x * c(2, 3)[1])": "count from 0",
    "seq(x)": "single numbers",
    'dummy(a, c("p", "q"))': "one category",
    "dummy(j + 1, 3)": "in quotes",
    "bs(x, knots = c(0, 9))": "within the column's range",
    "C(factor(j), contr.treatment(5))": "number of levels",
    "C(factor(a), c(1, 0, -1))": "contrast",
    "C(factor(a), cbind(c(1, 0, -1)))": "contrast",
}
# Left sides, for which R's ``glm`` says which rows count as 1.
OUTCOMES = _split("""
    factor(hit); factor(hit, c(1, 0)); factor(hit, levels = 1:0)
    factor(hit, c("1", "0"))
    factor(hit, labels = c("yes", "no")); factor(hit, 0:1, c("b", "a")); !t
    factor(t, c(TRUE, FALSE)); factor(t, c("TRUE", "FALSE")); relevel(factor(hit), "1")
    relevel(factor(t), ref = "TRUE"); factor(ifelse(t, "Yes", "no"), c("Yes", "no"))
    ordered(hit, c(1, 0)); as.factor(t); factor(ifelse(t, "level", "high"))
""")


def make_table(n_rows=20):
    rng, rows = np.random.RandomState(0), np.arange(n_rows)
    return pd.DataFrame(
        {
            "x": np.round(rng.normal(size=n_rows), 2),
            "z": (15 + 40 * rng.permutation(n_rows)) / 100,  # ties, to one decimal
            "j": 1 + rows % 5,
            "a": np.array(list("pqr"))[rows % 3],
            "t": rows % 4 < 2,
            "hit": (rows % 7 < 3) * 1,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rows // 7 * 2, "D"),
        }
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    make_table().to_csv(folder / "table.csv", index=False)
    (folder / "right.txt").write_text("\n".join(SAME_COLUMNS) + "\n")
    (folder / "left.txt").write_text("\n".join(OUTCOMES) + "\n")
