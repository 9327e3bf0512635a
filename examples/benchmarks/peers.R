# Times one R peer for speed.py, and prints the seconds followed by the coefficients.
# Rscript peers.R PACKAGE FILE N_COLUMNS FAMILY CORRELATION REPEATS
args <- commandArgs(trailingOnly = TRUE)
package <- args[1]
if (!suppressWarnings(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
table <- matrix(readBin(args[2], "double", file.size(args[2]) / 8), ncol = as.integer(args[3]), byrow = TRUE)
data <- list(y = table[, 1], id = as.integer(table[, 2]), X = table[, -(1:2)])
family <- get0(args[4])

fit <- switch(package,
  geepack = function() geeglm(y ~ X, family, data, id = id, corstr = args[5]),
  gee = function() suppressMessages(gee(y ~ X, id, data, family = family, corstr = args[5])),
  multgee = function() ordLORgee(y ~ X, data.frame(y = data$y, X = I(data$X), id = data$id), id, LORstr = args[5]),
  robustbase = function() ltsReg(data$X, data$y, mcd = FALSE),
  robustlmm = function() rlmer(y ~ X + (1 | id), data.frame(y = data$y, X = I(data$X), id = data$id))
)

sink(nullfile())
seconds <- numeric(as.integer(args[6]))
for (i in seq_along(seconds)) {
  start <- Sys.time()
  result <- fit()
  seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
}
sink()
estimates <- if (package == "robustlmm") lme4::fixef(result) else coef(result)
if (package == "multgee") estimates[-(1:3)] <- -estimates[-(1:3)] # It adds the slopes to the thresholds.
cat(format(c(median(seconds), estimates), digits = 15))
