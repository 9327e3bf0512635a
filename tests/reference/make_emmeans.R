# Writes emmeans.json: emmeans' tables for geepack's fits to the trial in designs.json.
# Run from this folder, with emmeans, geepack and jsonlite installed: Rscript make_emmeans.R
library(emmeans)
library(geepack)
library(jsonlite)
library(splines)

d <- as.data.frame(fromJSON("designs.json")$data)
d$week <- factor(d$visit)
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)

# The response, the formula, the family and the link.
models <- list(
  c("amount", "age + arm * week + site + male", "gaussian", "identity"),
  c("amount", "arm * dose + site * male + log(age) * site", "gaussian", "identity"),
  c("count", "arm * week + ns(age, 3) + dose", "poisson", "log"),
  c("event", "arm * site + week + age", "binomial", "logit"),
  c("event", "arm + site * dose", "binomial", "probit"),
  c("amount", "arm * site + dose", "Gamma", "inverse")
)

# Estimates, errors, intervals and tests, whatever emmeans calls them.
columns <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  list(
    labels = do.call(paste, c(table[seq_len(at - 2)], sep = "|")), estimate = table[[at - 1]],
    std_error = table$SE, ci_lower = table[[at + 2]], ci_upper = table[[at + 3]],
    statistic = table[[ncol(table) - 1]], p_value = table$p.value
  )
}
joint <- function(grid, ...) {
  table <- joint_tests(grid, ...)
  list(term = as.character(table[[1]]), df = table$df1, p_value = table$p.value)
}
fit <- function(response, formula, family, link, rows = d) {
  rows$y <- rows[[response]]
  family <- get(family)(link)
  control <- geese.control(epsilon = 1e-12, maxit = 200)
  do.call(geeglm, list(as.formula(paste("y ~", formula)), family, rows, id = rows$id, corstr = "exchangeable", control = control))
}

cases <- lapply(models, function(model) {
  m <- do.call(fit, as.list(model))
  by <- if (grepl("week", model[2])) "week" else "site"
  at <- if (grepl("dose", model[2])) list(dose = c(3, 6)) else list(age = 30)
  means <- emmeans(m, "arm", by = by)
  shown <- if (model[4] %in% c("log", "logit")) means else regrid(means)
  list(
    model = model, by = by, at = at,
    link = columns(means),
    response = columns(emmeans(m, "arm", at = at), type = "response", level = 0.9),
    reference = columns(contrast(means, "trt.vs.ctrl", adjust = "none")),
    tukey = columns(contrast(means, "pairwise", adjust = "tukey")),
    holm = columns(contrast(means, "pairwise", adjust = "holm")),
    consecutive = columns(contrast(shown, "consec", adjust = "bonferroni"), type = "response"),
    joint = joint(m)
  )
})

# With t in place of the normal distribution.
m <- do.call(fit, as.list(models[[1]]))
few <- columns(contrast(emmeans(m, c("arm", "site"), df = 7), "pairwise", adjust = "tukey"))

# Arm c has no rows in week 4. geepack refuses that, so lm's fit gets the sandwich by hand.
rows <- d[!(d$arm == "c" & d$visit == 4), ]
m <- lm(amount ~ arm * week + age, rows)
X <- model.matrix(m)[, !is.na(coef(m))]
sandwich <- crossprod(rowsum(X * resid(m), rows$id) %*% solve(crossprod(X)))
m$df.residual <- Inf
grid <- function(...) emmeans(m, ..., vcov. = sandwich)
empty <- list(
  means = columns(grid("arm")), cells = columns(grid("arm", by = "week")),
  reference = columns(contrast(grid("arm", by = "week"), "trt.vs.ctrl", adjust = "holm")),
  joint = joint(m, vcov. = sandwich)
)
write(toJSON(list(cases = cases, few = few, empty = empty), digits = 11, na = "null"), "emmeans.json")
