# Writes protocol.json: what a trial's protocol asks for, by mmrm, emmeans and nlme, on the trial in mmrm.json.
# Run from this folder, with those and jsonlite installed: Rscript make_protocol.R
library(emmeans)
library(jsonlite)
library(mmrm)
library(nlme)
set.seed(1)

d <- as.data.frame(fromJSON("mmrm.json")$data)
d$site <- c("p", "p", "q", "p", "r")[d$id %% 5 + 1]
d$male <- as.numeric(d$id %% 4 == 0)
d$half <- factor(d$id %% 2)
d <- d[d$seen, ]
d[c("visit", "id", "arm")] <- lapply(d[c("week", "id", "arm")], factor)

tight <- list(optimizer = "nlminb", optimizer_control = list(rel.tol = 1e-14, x.tol = 1e-12, sing.tol = 1e-20, eval.max = 5000, iter.max = 5000))
fit <- function(formula, ...) {
  at <- function(control) mmrm(as.formula(formula), d, control = do.call(mmrm_control, c(control, list(...))))
  tryCatch(at(tight), error = function(e) at(list(optimizer = "BFGS", optimizer_control = list(reltol = 1e-15, maxit = 5000))))
}
stored <- list()
for (covariance in c("us(visit | half / id)", "ar1(visit | half / id)", "cs(visit | half / id)", "sp_exp(week | id)", "sp_exp(day | half / id)")) {
  formula <- paste("y ~ x + arm * visit +", covariance)
  m <- fit(formula)
  adjusted <- fit(formula, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  stored$fits[[covariance]] <- list(
    table = unname(coef(summary(m))[, 1:3]), kr = unname(coef(summary(adjusted))[, 1:3]), criteria = c(logLik(m), AIC(m), BIC(m))
  )
  if (startsWith(covariance, "us")) stored$matrices <- lapply(VarCorr(m), unname)
}

# Estimates, errors, limits, statistics and p-values, whatever emmeans calls them.
columns <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  unname(as.matrix(table[c(match("SE", names(table)) + c(-1, 0, 2, 3), ncol(table) - 1:0)]))
}
m <- fit("y ~ x + site * male + arm * visit + arm:male + us(visit | id)")
versus <- contrast(emmeans(m, ~ arm | visit), "trt.vs.ctrl")
stored$tables <- list(
  dunnett = columns(versus, adjust = "mvt"), dunnett_greater = columns(versus, adjust = "mvt", side = ">"),
  margin = columns(versus, adjust = "none", side = ">", null = -0.8),
  holm_less = columns(versus, adjust = "holm", side = "<", null = 2),
  proportional = columns(emmeans(m, ~ arm | visit, weights = "proportional")),
  proportional_at = columns(emmeans(m, ~arm, weights = "proportional", at = list(site = c("p", "r"))))
)
means <- emmeans(fit("log(y) ~ x + arm * visit + us(visit | id)"), ~ arm | visit, type = "response")
stored$tables$geometric <- columns(means)
stored$tables$ratios <- columns(contrast(means, "trt.vs.ctrl"), adjust = "none", side = ">", null = log(0.9))

g <- gls(y ~ x + arm * visit, d, corSymm(form = ~ as.integer(visit) | id), varIdent(form = ~ 1 | visit))
stored$normalized <- unname(c(residuals(g, "normalized")))
write(toJSON(stored, digits = 7, auto_unbox = TRUE, na = "string"), "protocol.json")
