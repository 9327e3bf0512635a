# Writes formulas.json: random formulas over every operator, and the spans of R's designs for them.
# A span is stored as its rank, and the projection of one response on it at a few rows.
# Run from this folder, with jsonlite installed: Rscript make_formulas.R
library(jsonlite)
library(splines)
set.seed(20262)

n <- 300
d <- data.frame(
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("(0, 5]", "(5, 9]"), n, TRUE),
  flag = runif(n) < 0.5, week = sample(c(0, 2, 3), n, TRUE),
  x = round(runif(n, 1, 3), 3), z = round(rnorm(n), 3), y = round(rnorm(n), 3)
)
plain <- c("a", "b", "flag", "x", "z")
calls <- c(
  "log(x)", "I(x^2)", "I(-z^2 / (1 + x))", "sqrt(abs(z))", "poly(z, 2)", "splines::ns(log(x), 2)",
  "I(week > 0)", "I(a == 'q')", "I(a != 'p' & z > 0 | !flag)", "I(week %in% c(0, 3))",
  "I((z > 0) * z)", "factor(x >= 2)", "I(flag == TRUE)", "week", "relevel(factor(b), ref = '(5, 9]')"
)
weeks <- c(
  "as.factor(week)", "relevel(factor(week), 2)", "relevel(factor(week), ref = '2')",
  "factor(week, c(3, 0, 2))", "C(factor(week), contr.treatment(3))",
  "C(factor(week), contr.treatment(3, base = 2))", "C(factor(week), contr.treatment, base = 3)"
)
part <- function(depth, names) {
  if (depth == 0 || runif(1) < 0.15) return(sample(names, 1))
  operator <- sample(c("+", "-", "*", ":", "/", "%in%", "^"), 1, prob = c(7, 1, 2, 3, 2, 2, 1))
  if (operator == "^") return(sprintf("(%s + %s)^%d", part(depth - 1, names), sample(names, 1), sample(2:3, 1)))
  text <- paste(part(depth - 1, names), operator, part(depth - 1, names))
  if (runif(1) < 0.4) sprintf(sample(c("(%s)", "(1 + %s)", "(%s - 1)"), 1, prob = c(8, 1, 1)), text) else text
}
formulas <- c(weeks, "flag / x", "0 + flag", "flag + x", "x %in% a", "(1 + a) * b", "x:z + x:a", "a - (b - 1)")
while (length(formulas) < 400) {
  names <- c(sample(plain, 3), sample(calls, 1), sample(weeks, rbinom(1, 1, 0.4)))
  text <- sprintf(sample(c("%s", "0 + %s", "-1 + %s", "%s - 0"), 1, prob = c(12, 2, 2, 1)), part(sample(2:3, 1), names))
  X <- model.matrix(as.formula(paste("~", text)), d)
  if (ncol(X) > 1 && ncol(X) <= 40) formulas <- union(formulas, text)
}
fits <- lapply(formulas, function(text) {
  fit <- lm(as.formula(paste("y ~", text)), d)
  list(rank = fit$rank, fitted = unname(fitted(fit)[1:3]), last = unname(tail(coef(fit), 1)))
})
write(toJSON(list(data = d, fits = setNames(fits, formulas)), dataframe = "columns", digits = 9, na = "null", auto_unbox = TRUE), "formulas.json")
