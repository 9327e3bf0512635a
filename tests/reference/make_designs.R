# Writes designs.json: a simulated trial, and the predictions of R's lm for many formulas.
# Run from this folder, with jsonlite installed: Rscript make_designs.R
library(jsonlite)
library(splines)
set.seed(20261)

subjects <- 90
d <- data.frame(id = rep(1:subjects, each = 3), visit = rep(c(1, 2, 4), subjects))
n <- nrow(d)
d$arm <- sample(c("a", "b", "c"), subjects, replace = TRUE, prob = c(3, 2, 2))[d$id]
d$site <- sample(c("north", "south"), subjects, replace = TRUE, prob = c(2, 1))[d$id]
d$male <- rbinom(subjects, 1, 0.3)[d$id]
d$age <- round(runif(subjects, 20, 70), 1)[d$id]
d$dose <- round(1.5 + rgamma(n, 3), 2)
level <- rnorm(subjects)[d$id]
eta <- 0.3 * (d$arm == "b") + 0.1 * d$visit * (d$arm == "c") + 0.1 * d$dose - 0.01 * d$age
d$amount <- round(10 + 3 * eta + level + rnorm(n), 2)
d$count <- rpois(n, exp(1 + eta + 0.3 * level))
d$event <- rbinom(n, 1, plogis(2 * eta - 0.7 + level))
d <- d[runif(n) < 0.92, ]

# New rows, some of them beyond the range of the training rows.
new <- d[seq(1, 240, by = 20), ]
new$age <- seq(12, 80, length.out = 12)
new$dose <- seq(14, 1, length.out = 12)

# Each formula as R writes it. Where this package's spelling differs, that is its name.
formulas <- c(
  "1", "arm", "arm - 1", "age + arm * factor(visit)", "arm * site * dose", "arm:site", "arm:site - 1",
  "arm + arm:site", "arm / dose", "dose:arm", "dose:arm + dose:site", "0 + dose + arm + site",
  "(arm + site + age)^2", "arm * site - site", "site:arm + age + arm", "arm * (age + dose) - arm:age",
  "factor(visit) + arm:visit", "male * age", "log(dose) * arm + sqrt(age)",
  "age + I(age^2) + I((dose + 1)^-0.5 / age)", "exp(-dose) + log10(age) + abs(age - 40)",
  "scale(age):arm", "poly(age, 3) * site", "poly(log(dose), 2, raw = TRUE) - 1",
  "bs(age, df = 5) + arm", "bs(age) - 1", "bs(dose, knots = c(3, 5), degree = 1)",
  "ns(age, df = 4) * site", "ns(dose, knots = 4) + ns(age, 1) - 1",
  "center(age):arm - 1" = "scale(age, scale = FALSE):arm - 1",
  "C(arm, ref='c') * dose" = "relevel(factor(arm), 'c') * dose",
  "ns(age, 3, lower_bound=30, upper_bound=60)" = "ns(age, 3, Boundary.knots = c(30, 60))"
)
fits <- lapply(formulas, function(text) {
  fit <- lm(as.formula(paste("amount ~", text)), d)
  list(rank = fit$rank, coefficients = unname(coef(fit)), new = unname(suppressWarnings(predict(fit, new))))
})
names(fits) <- ifelse(names(formulas) == "", formulas, names(formulas))
rownames(d) <- rownames(new) <- NULL
stored <- list(data = d, new = new, fits = fits)
write(toJSON(stored, dataframe = "columns", digits = 12, na = "null"), "designs.json")
