# CPU seconds that mgcv takes from a data frame to effects with standard errors, for speed.py.
#   Rscript mgcv_times.R data.csv gam|bam|logit|loop
# It does the work once for each line of its input, so that the two sides can take turns.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
fitter <- if (arguments[2] %in% c("bam", "logit")) function(...) bam(..., discrete = TRUE, nthreads = 1) else gam
family <- if (arguments[2] == "logit") binomial() else gaussian()
at <- seq(6, 14, length.out = 25)

# s(v, by = x) is not centred, which leaves g's slope undetermined by a constant. It costs the same, and
# spares mgcv the building of a centred basis, so the comparison errs in its favour.
work <- function(d) {
  d$v <- d$x - fitted(fitter(x ~ z + s(age, bs = "cr") + region, data = d))
  fit <- fitter(lny ~ s(x, bs = "cr") + s(age, bs = "cr") + region + s(v, bs = "cr") + s(v, by = x, bs = "cr"),
                data = d, family = family)
  g <- fit$smooth[[1]]
  own <- g$first.para:g$last.para
  change <- PredictMat(g, data.frame(x = at + 1)) - PredictMat(g, data.frame(x = at))
  cbind(change %*% coef(fit)[own], sqrt(rowSums((change %*% fit$Vp[own, own]) * change)))
}
seconds <- function(d) sum(system.time(work(d))[1:2])

set.seed(1)
invisible(work(data[1:2000, ]))
input <- file("stdin", "r")
cat("ready\n")
while (length(readLines(input, 1))) {
  cat(seconds(if (arguments[2] == "loop") data[sample(nrow(data), replace = TRUE), ] else data), "\n")
}
