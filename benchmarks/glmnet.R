# Times cv.glmnet on a formed basis. Arguments: a file of doubles (y, folds, basis), n, p,
# the family, the number of penalties, and the last over the first. Prints the processor time, and
# the least cross-validated deviance.
suppressMessages(library(glmnet))
given <- commandArgs(trailingOnly = TRUE)
n <- as.integer(given[2])
data <- matrix(readBin(given[1], "double", n * (as.integer(given[3]) + 2)), nrow = n)
basis <- data[, -(1:2)]
# Each storage is timed on the smaller samples, and the faster counts.
forms <- list(Matrix::Matrix(basis, sparse = TRUE))
if (n <= 2000) forms <- c(forms, list(basis))
best <- c(Inf, NA)
for (form in forms) {
  seconds <- sum(system.time(
    fit <- cv.glmnet(
      form, data[, 1],
      family = given[4], foldid = data[, 2], standardize = FALSE,
      nlambda = as.integer(given[5]), lambda.min.ratio = as.numeric(given[6])
    )
  )[c("user.self", "sys.self")])
  if (seconds < best[1]) best <- c(seconds, min(fit$cvm))
}
cat(format(best, digits = 10))
