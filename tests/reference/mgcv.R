# Reference fits from mgcv. make.py writes the data and runs this; it needs r-cran-mgcv and r-cran-jsonlite.
#   Rscript mgcv.R folder-of-data mgcv.json
suppressMessages({library(mgcv); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
load_data <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
criteria <- c(gcv = "GCV.Cp", reml = "REML")

step_effect <- function(fit, data, x, at) {
  rows <- data[rep(1, length(at)), ]
  predicted <- function(values) { rows[[x]] <- values; predict(fit, rows, type = "terms")[, sprintf("s(%s)", x)] }
  unname(predicted(at + 1) - predicted(at))
}

# The three nested control-function models. mgcv does not centre s(v, by = x), so that term enters as a
# parametric matrix with a penalty: the centred basis of v, times x.
nested <- function(data, outcome, first, x, at, method) {
  data$v <- residuals(gam(first, data = data, method = method), type = "response")
  basis <- smoothCon(s(v, bs = "cr"), data, absorb.cons = TRUE)[[1]]
  data$sorting <- basis$X * data[[x]]
  additive <- update(outcome, . ~ . + s(v, bs = "cr"))
  fits <- list(
    Uncorrected = gam(outcome, data = data, method = method),
    Additive = gam(additive, data = data, method = method),
    Sorting = gam(update(additive, . ~ . + sorting), data = data, method = method, paraPen = list(sorting = basis$S))
  )
  table <- anova(fits$Uncorrected, fits$Additive, fits$Sorting, test = "F")
  list(
    at = at, df_resid = table[["Resid. Df"]], deviance = table[["Resid. Dev"]], f = table[["F"]][-1],
    fits = lapply(fits, function(fit) list(score = unname(fit$gcv.ubre), edf = sum(fit$edf), ate = step_effect(fit, data, x, at)))
  )
}

simulated <- load_data("simulated")
card <- load_data("card")
control_functions <- list(
  simulated = lapply(criteria, function(method) nested(
    simulated, lny ~ s(x, bs = "cr") + s(age, bs = "cr") + region, x ~ z + s(age, bs = "cr") + region, "x", 6:14, method)),
  card = lapply(criteria, function(method) nested(
    card, lwage ~ s(educ, bs = "cr") + age + black + south + smsa,
    educ ~ nearc4 + fatheduc + motheduc + age + black + south + smsa, "educ", 8:17, method))
)

additive <- function(formula, ...) lapply(criteria, function(method) {
  fit <- do.call(gam, list(formula, data = simulated, method = method, ...))
  predicted <- predict(fit, simulated[1:12, ])
  list(score = unname(fit$gcv.ubre), edf = sum(fit$edf), ssr = deviance(fit), fitted = c(predicted))
})
gams <- list(
  p_spline = additive(lny ~ s(x, bs = "ps", k = 14) + s(age, bs = "ps")),
  uniform = additive(lny ~ s(x, bs = "cr", k = 8), knots = list(x = seq(min(simulated$x), max(simulated$x), length.out = 8))),
  given = additive(lny ~ s(x, bs = "cr", k = 5), knots = list(x = c(4, 8, 10, 12, 16))),
  numeric_by = additive(lny ~ s(x, bs = "cr") + s(age, by = z, bs = "cr")),
  factor_by = additive(lny ~ region + s(x, by = region, bs = "cr")),
  weights = additive(lny ~ s(x, bs = "cr") + s(age, bs = "cr"), weights = simulated$w),
  fixed = additive(lny ~ s(x, bs = "cr", sp = 30) + s(age, bs = "cr", k = 5, fx = TRUE))
)

write_json(list(mgcv = as.character(packageVersion("mgcv")), control_functions = control_functions, gams = gams),
           arguments[2], digits = 10, auto_unbox = TRUE, pretty = TRUE)
