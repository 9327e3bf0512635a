# Fits one robust rival to each sample of a table, for race.py.
# Rscript race.R METHOD FILE prints: the sample, the seconds, the estimates, their standard errors.
args <- commandArgs(trailingOnly = TRUE)
package <- c(lmrob = "robustbase", rlmer = "robustlmm")[[args[1]]]
if (!suppressWarnings(suppressMessages(require(package, character.only = TRUE, quietly = TRUE)))) quit(status = 3)
if (length(args) == 1) quit()
invisible(mem.maxVSize(4096))
set.seed(0)

fit <- switch(args[1],
  lmrob = function(d) lmrob(y ~ x0 + x1 + visit, d, setting = "KS2014"),
  rlmer = function(d) {
    formula <- if (d$slopes[1]) y ~ x0 + x1 + visit + (1 + visit | id) else y ~ x0 + x1 + visit + (1 | id)
    rlmer(formula, d, method = "DASvar")
  }
)

table <- read.csv(args[2])
for (d in split(table, table$sample)) {
  start <- Sys.time()
  numbers <- tryCatch(coef(summary(suppressMessages(fit(d))))[, 1:2], error = function(e) rep(NaN, 8))
  cat(d$sample[1], format(c(as.numeric(Sys.time() - start, units = "secs"), numbers), digits = 12), "\n")
}
