# Writes structures.json: geepack's fits with Toeplitz and nested correlations, written as zcor,
# and with a model of the dispersion.
# Run from this folder, with geepack and jsonlite installed: Rscript make_structures.R
library(geepack)
library(jsonlite)
set.seed(20263)

# Each cluster has two sides, which are seen at up to three of six times in turn.
d <- expand.grid(time = 1:6, id = 1:80)
d$side <- d$time %% 2
d$x <- round(rnorm(nrow(d)), 3)
shared <- 0.5 * rnorm(80)[d$id] + 0.5 * rnorm(160)[2 * d$id - d$side]
d$gaussian <- round(1 + 0.5 * d$x + shared + rnorm(nrow(d)), 3)
d$poisson <- rpois(nrow(d), exp(0.5 + 0.3 * d$x + 0.6 * shared))
d$w <- round(runif(nrow(d), 0.5, 2), 2)
d <- d[runif(nrow(d)) < 0.85, ]

pairs <- do.call(rbind, lapply(split(seq_len(nrow(d)), d$id), function(rows) {
  if (length(rows) > 1) t(combn(rows, 2))
}))
lag <- d$time[pairs[, 2]] - d$time[pairs[, 1]]
same <- d$side[pairs[, 1]] == d$side[pairs[, 2]]
designs <- list(toeplitz = outer(lag, 1:5, "=="), banded = outer(lag, 1:2, "=="), nested = cbind(same, !same))

one_fit <- function(structure, family, weighted) {
  d$y <- d[[family]]
  if (!weighted) d$w <- 1
  fit <- geese(
    y ~ x, id = id, data = d, weights = w, family = family, corstr = "userdefined",
    zcor = designs[[structure]] * 1, control = geese.control(epsilon = 1e-12, maxit = 200)
  )
  list(
    structure = structure, family = family, weighted = weighted, estimate = unname(fit$beta),
    std_error = sqrt(diag(fit$vbeta)), alpha = unname(fit$alpha), alpha_error = sqrt(diag(fit$valpha))
  )
}
cases <- expand.grid(structure = names(designs), family = c("gaussian", "poisson"), weighted = c(FALSE, TRUE), stringsAsFactors = FALSE)
dispersion <- lapply(c("gaussian", "poisson"), function(family) {
  d$y <- d[[family]]
  fit <- geese(
    y ~ x, sformula = ~ time + side, id = id, data = d, family = family, corstr = "exchangeable",
    sca.link = "log", control = geese.control(epsilon = 1e-12, maxit = 200)
  )
  list(
    family = family, estimate = unname(fit$beta), robust = sqrt(diag(fit$vbeta)), naive = sqrt(diag(fit$vbeta.naiv)),
    gamma = unname(fit$gamma), gamma_error = sqrt(diag(fit$vgamma)), alpha = unname(fit$alpha)
  )
})
rownames(d) <- NULL
stored <- list(data = d, dispersion = dispersion, fits = unname(Map(one_fit, cases$structure, cases$family, cases$weighted)))
write(toJSON(stored, dataframe = "columns", auto_unbox = TRUE, digits = 11), "structures.json")
