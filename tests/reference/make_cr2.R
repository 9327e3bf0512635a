# Writes cr2.json: clubSandwich's CR2 tests of least squares fits to part of the trial in designs.json.
# Run from this folder, with clubSandwich 0.6 or later and jsonlite installed: Rscript make_cr2.R
library(clubSandwich)
library(jsonlite)

d <- as.data.frame(fromJSON("designs.json")$data)
d <- d[d$id %% 5 == 0, ]
fit <- lm(amount ~ dose + male + arm, d)
V <- vcovCR(fit, cluster = d$id, type = "CR2")
joint <- function(columns) {
  test <- Wald_test(fit, constrain_zero(columns), V, test = "HTZ")
  c(test$Fstat, test$df_denom, test$p_val)
}
table <- coef_test(fit, V)
stored <- list(coefficients = cbind(table$SE, table$df_Satt, table$p_Satt), arm = joint(4:5), slopes = joint(2:5))
write(toJSON(stored, digits = 11), "cr2.json")
