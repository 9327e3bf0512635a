# Writes multgee.json: simulated ratings, and multgee's fits to them.
# Run from this folder, with multgee and jsonlite installed: Rscript make_multgee.R
library(jsonlite)
library(multgee)
set.seed(20262)

subjects <- 150
d <- data.frame(id = rep(1:subjects, each = 4), time = rep(1:4, subjects))
d$arm <- rbinom(subjects, 1, 0.5)[d$id]
d$x <- round(rnorm(nrow(d)), 3)
latent <- qlogis(pnorm(sqrt(0.5) * (rnorm(subjects)[d$id] + rnorm(nrow(d)))))
d$y <- findInterval(0.8 * d$arm + 0.5 * d$x - 0.2 * d$time + latent, c(-1.3, 0, 1.2)) + 1
# multgee numbers the visits as they first appear, so the first subject has them all.
d$complete <- TRUE
d$dropout <- d$id == 1 | d$time <= sample(1:4, subjects, replace = TRUE, prob = c(1, 1, 1, 4))[d$id]
d$gaps <- d$id == 1 | runif(nrow(d)) < 0.8

one_fit <- function(link, structure, rows) {
  arguments <- list(
    y ~ arm + x + time, d[d[[rows]], ],
    id = quote(id), repeated = quote(time), LORstr = structure,
    control = LORgee_control(tolerance = 1e-10, maxiter = 200),
    ipfp.ctrl = ipfp.control(tol = 1e-12, maxit = 2000)
  )
  fit <- if (link == "nominal") do.call(nomLORgee, arguments) else do.call(ordLORgee, c(arguments, link = link))
  list(
    link = link, structure = structure, rows = rows, estimate = unname(coef(fit)),
    robust = unname(sqrt(diag(fit$robust.variance))), naive = unname(sqrt(diag(fit$naive.variance))),
    odds_ratios = if (structure != "independence") unname(fit$local.odds.ratios$theta[1:3, 4:6])
  )
}
cases <- expand.grid(
  link = c("logit", "probit", "cloglog", "nominal"), structure = c("independence", "uniform", "time.exch"),
  rows = c("complete", "dropout", "gaps"), stringsAsFactors = FALSE
)
cases <- cases[!(cases$link == "nominal" & cases$structure == "uniform"), ]
fits <- unname(Map(one_fit, cases$link, cases$structure, cases$rows))
stored <- list(data = d, fits = fits)
write(toJSON(stored, dataframe = "columns", auto_unbox = TRUE, digits = 10, null = "null"), "multgee.json")
