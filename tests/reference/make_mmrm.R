# Writes mmrm.json: a simulated trial, and the fits of mmrm and of lme4 to it, complete and ragged.
# Run from this folder, with mmrm, lmerTest and jsonlite installed: Rscript make_mmrm.R
library(jsonlite)
library(lmerTest)
library(mmrm)
set.seed(20265)

n <- 48
d <- data.frame(id = rep(1:n, each = 4), week = c(0, 2, 4, 8), x = round(rnorm(4 * n), 2))
d$arm <- c("a", "b", "c")[d$id %% 3 + 1]
drift <- c(replicate(n, arima.sim(list(ar = 0.5), 4)))
d$y <- round(10 + d$x + 0.2 * d$week * (d$arm == "b") + rnorm(n)[d$id] + rnorm(n, 0, 0.25)[d$id] * d$week + drift, 2)
d$flat <- round(d$x + rnorm(n)[d$id] * (1 + d$week / 8) + rnorm(4 * n), 2)
d$seen <- runif(4 * n) > 0.15 & d$week <= sample(c(2, 4, 8, 8), n, TRUE)[d$id]
d$weight <- round(runif(4 * n, 0.5, 2), 1)
stored <- list(data = d)
d$visit <- factor(d$week)
d$id <- factor(d$id)

tight <- list(optimizer = "nlminb", optimizer_control = list(rel.tol = 1e-14, x.tol = 1e-12, sing.tol = 1e-20))
fitted <- function(structure, rows, method = "Satterthwaite", vcov = NULL, ...) {
  formula <- as.formula(sprintf("y ~ x + arm * visit + %s(visit | id)", structure))
  control <- do.call(mmrm_control, c(tight, list(method = method, vcov = vcov)))
  fit <- mmrm(formula, d[rows, ], control = control, ...)
  test <- df_md(fit, diag(13)[8:13, ])
  list(
    table = unname(coef(summary(fit))[, 1:3]), interaction = c(test$f_stat, test$denom_df),
    criteria = c(logLik(fit), AIC(fit), BIC(fit)), covariance = unname(VarCorr(fit))
  )
}
everything <- rep(TRUE, 4 * n)
for (structure in c("us", "toep", "toeph", "ar1", "ar1h", "cs", "csh")) {
  stored$fits[[structure]] <- list(
    complete = fitted(structure, everything), ragged = fitted(structure, d$seen),
    ml = fitted(structure, d$seen, reml = FALSE),
    kr = fitted(structure, d$seen, "Kenward-Roger", "Kenward-Roger-Linear")
  )
}
stored$cr2 <- fitted("us", d$seen, vcov = "Empirical-Bias-Reduced")
stored$weighted <- fitted("us", d$seen, weights = d$weight[d$seen])

# The visits of the last fit are not on time.
d$day <- stored$data$day <- round(7 * d$week + runif(4 * n, -3, 3), 1)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
formulas <- list(week = y ~ x + arm * week + (week | id), boundary = flat ~ x + arm * week + (week | id), day = y ~ x + arm * week + (day | id))
stored$slopes <- lapply(formulas, function(formula) {
  fit <- lmer(formula, d[d$seen, ], control = control)
  list(table = unname(coef(summary(fit))[, 1:3]), likelihood = c(logLik(fit)), singular = isSingular(fit), parts = as.data.frame(VarCorr(fit))$vcov)
})
fit <- mmrm(y ~ x + arm * week + sp_exp(day | id), d[d$seen, ], control = do.call(mmrm_control, tight))
stored$gaps <- list(table = unname(coef(summary(fit))[, 1:3]), likelihood = c(logLik(fit)))
write(toJSON(stored, dataframe = "columns", digits = 8, auto_unbox = TRUE), "mmrm.json")
