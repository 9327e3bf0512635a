# Fits R's mmrm for mmrm.py, and prints a line for each trial: the median seconds and the log likelihood.
# Rscript mmrm.R FILE REPEATS TERMS, or Rscript mmrm.R FILE to write its fev_data there.
args <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(suppressWarnings(require(mmrm, quietly = TRUE)))) quit(status = 3)
if (length(args) == 1) {
  write.csv(with(fev_data, data.frame(y = FEV1, id = USUBJID, visit = VISITN, arm = ARMCD, RACE, SEX)), args[1])
  quit()
}
table <- transform(read.csv(args[1], stringsAsFactors = TRUE), id = factor(id), visit = factor(visit))
formula <- as.formula(sprintf("y ~ %s + us(visit | id)", args[3]))
for (trial in split(table, table$trial)) {
  seconds <- numeric(as.integer(args[2]))
  for (i in seq_along(seconds)) {
    start <- Sys.time()
    fit <- tryCatch(suppressWarnings(mmrm(formula, trial)), error = function(error) NULL)
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  cat(median(seconds), if (is.null(fit)) "nan" else format(c(logLik(fit)), digits = 15), "\n")
}
