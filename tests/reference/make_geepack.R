# Writes geepack.json: simulated data and geepack's fits to them.
# Run from this folder, with geepack and jsonlite installed: Rscript make_geepack.R
library(geepack)
library(jsonlite)
set.seed(20240)

visits <- 4
subjects <- 90
lag <- abs(outer(1:visits, 1:visits, "-"))
fixed <- ifelse(lag == 0, 1, 0.5 - 0.1 * lag)
latent <- function() c(t(matrix(rnorm(subjects * visits), subjects) %*% chol(0.15 + 0.85 * 0.3^lag)))

n <- subjects * visits
d <- data.frame(id = rep(1:subjects, each = visits), time = rep(1:visits, subjects))
d$x1 <- round(runif(subjects)[d$id], 3)
d$x2 <- round(runif(n), 3)
d$arm <- sample(c("a", "b", "c"), subjects, replace = TRUE)[d$id]
d$w <- round(runif(n, 0.5, 2), 2)
d$off <- round(runif(n, 0, 0.2), 3)
eta <- 0.6 * d$x1 + 0.5 * d$x2 + 0.3 * (d$arm == "b")
d$gaussian <- round(5 + 2 * eta + latent(), 3)
d$poisson <- qpois(pnorm(latent()), exp(1 + eta))
d$gamma <- round(qgamma(pnorm(latent()), 8, scale = 1 / (1 + eta) / 8), 4)
d$binomial <- as.numeric(pnorm(latent()) < plogis(2 * eta - 1.2))
d$balanced <- TRUE
d$dropout <- d$time <= sample(1:visits, subjects, replace = TRUE, prob = 1:visits)[d$id]
d$gaps <- runif(n) < 0.75

families <- list(gaussian = gaussian, poisson = poisson, gamma = Gamma, binomial = binomial)
links <- list(
  gaussian = c("identity", "log"), poisson = c("log", "identity"),
  gamma = c("inverse", "log"), binomial = c("logit", "probit", "cloglog")
)
control <- geese.control(epsilon = 1e-12, maxit = 500)

one_fit <- function(family, link, corstr, rows, weighted) {
  part <- d[d[[rows]], ]
  part$y <- part[[family]]
  if (!weighted) {
    part$w <- 1
    part$off <- 0
  }
  zcor <- if (corstr == "fixed") fixed2Zcor(fixed, part$id, part$time)
  # zcor already holds the visits, and geepack crashes if skipped ones are also in waves.
  if (corstr == "fixed") part$time <- ave(part$time, part$id, FUN = seq_along)
  model <- families[[family]](link)
  fit <- suppressWarnings(geeglm(
    y ~ x1 + x2 + arm, model, part, weights = w, offset = off, id = id, waves = time,
    corstr = corstr, zcor = zcor, control = control
  ))
  stopifnot(fit$geese$error == 0)
  result <- list(
    family = family, link = link, correlation = corstr, rows = rows, weighted = weighted,
    coef = unname(coef(fit)), robust = sqrt(diag(fit$geese$vbeta)),
    naive = sqrt(diag(fit$geese$vbeta.naiv)), scale = unname(fit$geese$gamma),
    alpha = I(unname(fit$geese$alpha)), alpha_error = I(sqrt(diag(fit$geese$valpha)))
  )
  # geepack's anova refits without waves or zcor, and its QIC ignores weights.
  if (rows != "gaps" && corstr != "fixed") result$anova <- suppressWarnings(anova(fit))$X2
  if (!weighted) result$criteria <- unname(QIC(fit, env = environment())[c("QIC", "QICu", "CIC")])
  result
}

fits <- list()
for (family in names(links)) for (link in links[[family]]) {
  for (corstr in c("independence", "exchangeable", "ar1", "unstructured", "fixed")) {
    for (rows in c("balanced", "dropout", "gaps")) for (weighted in c(FALSE, TRUE)) {
      # geepack misplaces the parameters of an unstructured correlation when visits are skipped.
      if (corstr == "unstructured" && rows == "gaps") next
      if (link != links[[family]][1] && (rows != "dropout" || !weighted)) next
      fits[[length(fits) + 1]] <- one_fit(family, link, corstr, rows, weighted)
    }
  }
}
as_json <- function(x) toJSON(x, digits = I(11), auto_unbox = TRUE, dataframe = "columns")
writeLines(c(
  sprintf('{"geepack": "%s",', packageVersion("geepack")),
  sprintf('"fixed": %s,', as_json(fixed)),
  sprintf('"data": %s,', as_json(d)),
  sprintf('"fits": [\n%s\n]}', paste(sapply(fits, as_json), collapse = ",\n"))
), "geepack.json")
