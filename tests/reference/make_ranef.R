# Writes ranef.json: lme4's effects of the subjects in the trial of mmrm.json, and its forecasts.
# Run from this folder, with lme4 and jsonlite installed: Rscript make_ranef.R
library(jsonlite)
library(lme4)

d <- as.data.frame(fromJSON("mmrm.json")$data)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
formulas <- list(week = y ~ x + arm * week + (week | id), day = y ~ x + arm * week + (day | id), level = y ~ x + arm * week + (1 | id))
stored <- lapply(formulas, function(formula) {
  fit <- lmer(formula, d[d$seen, ], control = control)
  effects <- as.data.frame(ranef(fit, condVar = TRUE))
  list(
    id = as.integer(as.character(unique(effects$grp))), effect = effects$condval, error = effects$condsd,
    forecast = unname(predict(fit, d[!d$seen, ], allow.new.levels = TRUE))
  )
})
write(toJSON(stored, digits = 8), "ranef.json")
