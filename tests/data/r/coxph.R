# Prints R's answers for one table as JSON. write_coxph.py runs it.
suppressMessages({ library(survival); library(survey) })
invisible(Sys.setlocale("LC_COLLATE", "C"))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
weight_type <- arguments[3]
has <- function(column) column %in% names(rows)

# The curves are those of the first and the last row with an event, at quantiles of their follow-up.
shown <- range(which(rows$event == 1))
new <- rows[shown, ]
if (weight_type == "frequency" && all(rows$w == round(rows$w))) {
  rows <- rows[rep(seq_len(nrow(rows)), rows$w), names(rows) != "w"]
}
response <- if (has("start")) "Surv(start, time, event)" else "Surv(time, event)"
model <- as.formula(paste(response, "~", arguments[2], if (has("matched")) "+ strata(matched)"))

# A column of residuals is recorded as its sum of squares, and its sum against a wave in `by`.
digest <- function(values, by = seq_len(NROW(values))) {
  values <- unname(as.matrix(values))
  I(c(colSums(values^2), colSums(values * cos(by))))
}
diagnostics <- function(plain, fit) {
  schoenfeld <- residuals(plain, "schoenfeld", weighted = FALSE)
  events <- rows[rows$event == 1, ]
  times <- events$time[if (has("matched")) order(events$matched, events$time) else order(events$time)]
  found <- concordance(if (has("stratum")) plain else fit)
  list(
    martingale = digest(residuals(plain)), deviance = digest(residuals(plain, "deviance")),
    dfbeta = digest(residuals(plain, "dfbeta", weighted = TRUE)), schoenfeld = digest(schoenfeld, times),
    concordance = I(c(found$concordance, sqrt(found$var))),
    zph = tryCatch(I(unname(head(cox.zph(plain)$table[, "chisq"], -1))), error = function(e) NA)
  )
}

answers <- function(ties) {
  call <- list(model, data = quote(rows), ties = ties, eps = 1e-13, toler.chol = 1e-14, model = TRUE)
  if (has("w")) call$weights <- quote(w)
  plain <- do.call(coxph, c(call, robust = FALSE))
  fit <- plain
  if (has("stratum")) {
    design <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = rows)
    fit <- do.call(svycoxph, list(model, quote(design), method = ties))
  } else if (has("cluster")) {
    fit <- do.call(coxph, c(call, cluster = quote(cluster)))
  } else if (weight_type == "sampling") {
    fit <- do.call(coxph, c(call, robust = TRUE))
  }
  curves <- lapply(1:2, function(at) {
    followed <- if (has("matched")) rows$time[rows$matched == new$matched[at]] else rows$time
    times <- unique(quantile(followed, c(0.3, 0.6, 1), type = 1, names = FALSE))
    curve <- summary(survfit(plain, new[at, ]), times)
    list(row = shown[at] - 1, times = I(times), survival = I(curve$surv), std_error = I(curve$std.err))
  })
  list(
    coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))), loglik = plain$loglik[2],
    null_loglik = plain$loglik[1], score = plain$score, aic = AIC(plain), bic = BIC(plain),
    zph = tryCatch(cox.zph(plain)$table["GLOBAL", "chisq"], error = function(e) NA), curves = curves,
    diagnostics = diagnostics(plain, fit)
  )
}
versions <- list(R = paste(getRversion()), survival = paste(packageVersion("survival")), survey = paste(packageVersion("survey")))
found <- list(versions = versions, efron = answers("efron"), breslow = answers("breslow"))
cat(jsonlite::toJSON(found, auto_unbox = TRUE, digits = I(10), na = "null"))
