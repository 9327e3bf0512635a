# Writes nesting.json: trials whose sites are nested in arms, and emmeans' results for them.
# Run from this folder, with emmeans and jsonlite installed: Rscript make_nesting.R
library(emmeans)
library(jsonlite)
set.seed(20263)

id <- rep(1:150, each = 3)
site <- sample(1:9, 150, replace = TRUE, prob = c(3, 1, 2, 2, 1, 3, 2, 1, 2))[id]
d <- data.frame(
  id, visit = c("v0", "v1", "v2"), site = paste0("s", site),
  arm = c("a", "a", "b", "b", "b", "c", "c", "c", "c")[site],
  ward = paste0("w", c(1, 2, 1, 2, 3, 1, 2, 3, 4))[site], x = round(rnorm(450), 2)
)
d$y <- round(rnorm(9)[site] + (d$arm == "b") * (d$visit != "v0") + d$x + rnorm(150)[id] + rnorm(450), 2)

formulas <- c("arm + site + x", "arm / site + visit", "arm / ward + x", "arm * visit + site")
fits <- lapply(formulas, function(text) {
  # geepack refuses aliased columns. Under independence its fit is lm's, and the sandwich is this.
  fit <- lm(as.formula(paste("y ~", text)), d)
  X <- model.matrix(fit)[, !is.na(coef(fit))]
  bread <- solve(crossprod(X))
  grid <- suppressMessages(ref_grid(fit, vcov. = bread %*% crossprod(rowsum(X * resid(fit), id)) %*% bread))
  inner <- if (grepl("ward", text)) "ward" else "site"
  tidy <- function(result) {
    table <- as.data.frame(suppressMessages(result))
    list(estimate = table[[which(names(table) %in% c("emmean", "estimate"))]], std_error = table$SE)
  }
  test <- joint_tests(grid)
  list(
    arm = tidy(emmeans(grid, "arm")), pairs = tidy(pairs(emmeans(grid, "arm"))),
    inner = tidy(emmeans(grid, inner, by = "arm")), within = tidy(pairs(emmeans(grid, inner, by = "arm"))),
    overall = if (grepl("visit", text)) tidy(emmeans(grid, "visit")) else tidy(emmeans(grid, "x")),
    tests = list(term = test$`model term`, df = test$df1, statistic = test$F.ratio * test$df1)
  )
})
write(toJSON(list(data = d, fits = setNames(fits, formulas)), dataframe = "columns", digits = 10), "nesting.json")
