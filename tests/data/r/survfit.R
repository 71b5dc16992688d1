# Writes survfit.json beside it:
#   python ../../survfit_cases.py FOLDER && Rscript survfit.R FOLDER
library(survival)

# The rows under each design. Frequency weights are repeated rows. `unit` is what was sampled.
designs <- list(
  plain = function(rows) transform(rows, weight = 1, unit = seq_along(time)),
  frequency = function(rows) designs$plain(rows[rep(seq_along(rows$time), rows$count), ]),
  sampling = function(rows) transform(rows, unit = seq_along(time)),
  clustered = function(rows) transform(rows, unit = cluster)
)

outcome <- function(rows, status) {
  if (is.null(rows$entry)) Surv(rows$time, status) else Surv(rows$entry, rows$time, status)
}

# The area under each line of a step function of fit$time, between its first time and the horizon.
area <- function(steps, fit, horizon) steps %*% diff(pmin(c(fit$time, Inf), horizon))

answers <- function(rows, times, is_robust) {
  ended <- outcome(rows, rows$cause > 0)
  fit <- survfit(ended ~ 1, rows, weights = weight, robust = FALSE, conf.type = "logit")
  jackknife <- survfit(ended ~ 1, rows, weights = weight, cluster = unit, influence = 1)
  curve <- summary(if (is_robust) jackknife else fit, times = times)
  means <- sapply(times, function(horizon) summary(fit, rmean = horizon)$table)

  rows$row <- seq_along(rows$time)
  causes <- outcome(rows, factor(rows$cause, 0:max(rows$cause)))
  states <- survfit(causes ~ 1, rows, weights = weight, id = row, influence = TRUE)
  incidence <- summary(states, times = times)
  if (anyDuplicated(rows$unit)) {
    # With several states, this version of survfit ignores `cluster`. So its influences are summed.
    steps <- findInterval(times, states$time) + dim(states$influence.pstate)[2] - length(states$time)
    influences <- states$influence.pstate[, steps, ] * rows$weight
    incidence$std.err <- apply(influences, 2:3, function(it) sqrt(sum(rowsum(it, rows$unit)^2)))
  }
  list(
    survival = curve$surv,
    survival_se = curve$std.err,
    limits = with(summary(fit, times = times), c(lower, upper)),
    rmean = means["rmean", ],
    rmean_se = means["se(rmean)", ],
    rmean_jackknife_se = sapply(times, function(horizon) {
      sqrt(sum(area(jackknife$influence.surv, jackknife, horizon)^2))
    }),
    incidence = c(incidence$pstate[, -1]),
    incidence_se = c(incidence$std.err[, -1])
  )
}

results <- list(origin = paste0(
  "survfit and its summary in R ", getRversion(), " with survival ", packageVersion("survival"),
  ", called as in survfit.R, on the data sets of tests/survfit_cases.py."
))
for (file in list.files(commandArgs(TRUE), "csv$", full.names = TRUE)) {
  rows <- read.csv(file)
  times <- quantile(rows$time[rows$cause > 0], c(0.25, 0.5, 0.9), type = 1, names = FALSE)
  case <- list(times = times)
  for (design in names(designs)) {
    is_robust <- design %in% c("sampling", "clustered")
    case[[design]] <- answers(designs[[design]](rows), times, is_robust)
  }
  results[[sub(".csv", "", basename(file))]] <- case
}
lines <- sapply(results, jsonlite::toJSON, digits = I(10), auto_unbox = TRUE)
writeLines(c("{", paste0('"', names(results), '": ', lines, collapse = ",\n"), "}"), "survfit.json")
