# Writes mice.json: mice's imputations of the trial in designs.json, and its pool of geepack's fits.
# Run from this folder, with geepack, jsonlite, mice and mitml installed: Rscript make_mice.R
library(geepack)
library(jsonlite)
library(mice)
set.seed(20264)

d <- as.data.frame(fromJSON("designs.json")$data)[c("id", "amount", "dose", "age")]
missing <- which(runif(nrow(d)) < 0.25)
d$amount[missing] <- NA
imputed <- mice(d, m = 5, printFlag = FALSE)
control <- geese.control(epsilon = 1e-12)
fits <- lapply(1:5, function(at) {
  geeglm(amount ~ dose + age, data = complete(imputed, at), id = id, corstr = "exchangeable", control = control)
})
pooled <- pool(as.mira(fits), dfcom = length(unique(d$id)) - 3)
table <- summary(pooled, conf.int = TRUE)[c("estimate", "std.error", "statistic", "p.value", "2.5 %", "97.5 %", "df")]
stored <- list(missing = missing - 1, values = t(imputed$imp$amount), pooled = unname(cbind(as.matrix(table), pooled$pooled$fmi)))

# Joint tests by mitml, on which mice's D1 rests: the terms of a model whose covariate is imputed too.
d <- as.data.frame(fromJSON("designs.json")$data)[c("id", "amount", "dose", "arm")]
d$arm <- factor(d$arm)
d$amount[missing] <- NA
gaps <- which(runif(nrow(d)) < 0.3)
d$dose[gaps] <- NA
imputed <- mice(d, m = 5, printFlag = FALSE)
fits <- lapply(1:5, function(at) {
  geeglm(amount ~ dose * arm, data = complete(imputed, at), id = id, corstr = "exchangeable", control = control)
})
qhat <- sapply(fits, function(fit) setNames(coef(fit), paste0("b", 1:6)))
uhat <- sapply(fits, function(fit) unname(vcov(fit)), simplify = "array")
dimnames(uhat) <- list(rownames(qhat), rownames(qhat), NULL)
joint <- function(constraints, ...) {
  unname(mitml::testConstraints(qhat = qhat, uhat = uhat, constraints = constraints, ...)$test[1, 1:4])
}
stored$joint <- list(
  gaps = gaps - 1, doses = t(imputed$imp$dose), amounts = t(imputed$imp$amount),
  interaction = joint(c("b5", "b6")), small = joint(c("b5", "b6"), df.com = 30),
  single = joint("b3 - b4 - 0.5"), slope = joint("b2 + (b5 + b6) / 3")
)
write(toJSON(stored, digits = 11), "mice.json")
