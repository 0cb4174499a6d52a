# Rewrites the answers in this folder. Needs Debian's r-cran-glmmtmb, r-cran-lme4,
# r-cran-pbkrtest and r-cran-jsonlite, and a python with skglmmboot on the PATH. From the
# repository's root:
#
#     Rscript tests/golden/regenerate.R

folder <- tempfile()
dir.create(folder)
stopifnot(system2("python", c("tests/golden/cases.py", folder)) == 0)

answers <- list()
for (path in list.files(file.path(folder, "lme4"), "csv$", full.names = TRUE)) {
  model <- lme4::glmer(
    as.formula(readLines(sub("csv$", "formula", path))), read.csv(path),
    family = binomial, weights = w, nAGQ = 25,
    control = lme4::glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
  )
  coefficients <- summary(model)$coefficients
  answers[[sub(".csv", "", basename(path), fixed = TRUE)]] <- list(
    params = coefficients[, "Estimate"],
    standard_errors = coefficients[, "Std. Error"],
    sd = unname(lme4::getME(model, "theta"))
  )
}
answers$lme4_version <- as.character(packageVersion("lme4"))
jsonlite::write_json(
  answers, "tests/golden/lme4.json",
  digits = 8, auto_unbox = TRUE, pretty = TRUE
)

library(splines)
answers <- list()
for (name in sub(".csv", "", list.files(folder, "csv$"), fixed = TRUE)) {
  table <- read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
  formula <- readLines(file.path(folder, paste0(name, ".formula")))
  # glmmTMB warns of non-integer successes, which are the point here.
  model <- suppressWarnings(
    glmmTMB::glmmTMB(as.formula(formula), table, family = binomial, weights = w)
  )
  coefficients <- summary(model)$coefficients$cond
  answers[[name]] <- list(
    formula = formula,
    params = coefficients[, "Estimate"],
    standard_errors = coefficients[, "Std. Error"],
    log_likelihood = -model$fit$objective,
    random_covariance = lapply(glmmTMB::VarCorr(model)$cond, function(v) matrix(v, nrow(v))),
    first_effects = lapply(glmmTMB::ranef(model)$cond, function(b) as.matrix(b)[1:3, , drop = FALSE])
  )
}
answers$glmmTMB_version <- as.character(packageVersion("glmmTMB"))
jsonlite::write_json(
  answers, "tests/golden/glmmtmb.json",
  digits = 8, auto_unbox = TRUE, pretty = TRUE
)

folder <- tempfile()
dir.create(folder)
stopifnot(system2("python", c("tests/golden/idioms.py", folder)) == 0)
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
cases <- read("cases")
answers <- list()
for (case in seq_len(nrow(cases))) {
  text <- as.character(cases$formula[case])
  table <- read(cases$data[case])
  model <- suppressWarnings(glmmTMB::glmmTMB(as.formula(text), table, family = binomial))
  counts <- model.response(model$frame)
  ways <- if (is.matrix(counts)) sum(lchoose(rowSums(counts), counts[, 1])) else 0
  answers[[text]] <- list(log_likelihood = -model$fit$objective - ways, n_rows = nobs(model))
  if (cases$data[case] == "survey") {
    answers[[text]]$params <- as.numeric(glmmTMB::fixef(model)$cond)
    answers[[text]]$standard_errors <- as.numeric(summary(model)$coefficients$cond[, 2])
    # The training rows go along, so that no expression misses a category.
    rows <- rbind(read("new"), table[complete.cases(table), ])
    answers[[text]]$predictions <- suppressWarnings(predict(model, rows, type = "response"))[1:6]
  }
}
jsonlite::write_json(
  answers, "tests/golden/idioms.json",
  digits = 8, auto_unbox = TRUE, pretty = TRUE
)

folder <- tempfile()
dir.create(folder)
stopifnot(system2("python", c("tests/golden/designs.py", folder)) == 0)
plots <- read.csv(file.path(folder, "plots.csv"), stringsAsFactors = TRUE)
answers <- list()
for (random in readLines(file.path(folder, "random.txt"))) {
  model <- lme4::lmer(as.formula(paste("z ~ a + b +", random)), plots)
  for (terms in list(a = 2:3, b = 4:5, both = 2:5)) {
    test <- pbkrtest::KRmodcomp(model, diag(5)[terms, ])$test["Ftest", ]
    answers[[random]] <- c(answers[[random]], list(list(
      terms = terms - 1, scale = test$F.scaling, dof = test$ddf,
      covariance = unname(as.matrix(pbkrtest::vcovAdj(model))[terms, terms])
    )))
  }
}
jsonlite::write_json(
  answers, "tests/golden/pbkrtest.json",
  digits = 8, auto_unbox = TRUE, pretty = TRUE
)

trials <- read.csv(file.path(folder, "trials.csv"), stringsAsFactors = TRUE)
answers <- list()
for (left in readLines(file.path(folder, "left.txt"))) {
  m <- lapply(readLines(file.path(folder, "right.txt")), function(right) {
    glmmTMB::glmmTMB(as.formula(paste(left, "~", right)), trials, family = binomial)
  })
  table <- anova(m[[1]], m[[2]], m[[3]], m[[4]], m[[5]])
  answers[[left]] <- list(
    n_params = table$Df, aic = table$AIC, bic = table$BIC,
    statistic = table$Chisq[-1], p_value = table[["Pr(>Chisq)"]][-1]
  )
}
jsonlite::write_json(answers, "tests/golden/anova.json", digits = 8, pretty = TRUE)

folder <- tempfile()
dir.create(folder)
stopifnot(system2("python", c("tests/golden/functions.py", folder)) == 0)
table <- read.csv(file.path(folder, "table.csv"))
table <- transform(table, t = t == "True", day = as.Date(day))
dummy <- lme4::dummy
answers <- list()
for (right in readLines(file.path(folder, "right.txt"))) {
  # Fitting functions drop the levels without rows, as this does.
  frame <- suppressWarnings(model.frame(paste("~", right), table, drop.unused.levels = TRUE))
  columns <- model.matrix(terms(frame), frame)
  answers[[right]] <- unname(t(columns[, colnames(columns) != "(Intercept)", drop = FALSE]))
}
for (left in readLines(file.path(folder, "left.txt"))) {
  text <- paste0("(", left, ") ~ 1")
  answers[[paste(left, "~")]] <- as.numeric(glm(as.formula(text), binomial, table)$y)
}
jsonlite::write_json(answers, "tests/golden/functions.json", digits = 8, pretty = TRUE)
