# Writes survey.json beside it: Rscript survey.R
# Regressions on the times of ../design.csv under each design, by the packages survey and survival.
library(survey)
rows <- read.csv("../design.csv")
rows$cell <- paste(rows$cluster, rows$period)
# These are the same times, as visits at 1, 2, 4 and 8 would bracket them.
visits <- c(1, 2, 4, 8)
before <- findInterval(rows$time, visits)
rows$left <- c(NA, visits)[before + 1]
rows$right <- ifelse(rows$event == 1, c(visits, NA)[before + 1], NA)
rows$left <- ifelse(rows$event == 1, rows$left, rows$time)

drawn <- function(ids, strata = NULL) svydesign(ids, strata = strata, weights = ~weight, data = rows)
designs <- list(
  clusters = drawn(~cluster),
  strata = drawn(~cluster, ~stratum),
  `strata alone` = drawn(~1, ~stratum)
)
jackknife <- as.svrepdesign(designs$strata, "JKn", mse = TRUE)

# A Weibull model's log hazard ratios are minus survreg's coefficients over its scale.
hazard_scale <- function(fit) -coef(fit)[-1] / fit$scale
# The scores are numerical slopes of the likelihood, since svysurvreg's errors for bracketed times
# differ from those that these slopes give.
weibull <- function(design) {
  fit <- survreg(Surv(left, right, type = "interval2") ~ x + y, rows, weight)
  log_probabilities <- function(p) {
    survival <- function(t) pweibull(t, exp(-p[4]), exp(cbind(1, rows$x, rows$y) %*% p[1:3]), FALSE)
    log(survival(replace(rows$left, is.na(rows$left), 0)) -
      survival(replace(rows$right, is.na(rows$right), Inf)))
  }
  scores <- numDeriv::jacobian(log_probabilities, c(coef(fit), log(fit$scale)))
  slopes <- cbind(0, -diag(2) / fit$scale, -hazard_scale(fit))
  influences <- scores %*% fit$var %*% t(slopes)
  list(coef = unname(hazard_scale(fit)), vcov = unname(vcov(svytotal(influences, design))))
}
cox <- function(design) {
  fit <- svycoxph(Surv(time, event) ~ x + y, design, method = "breslow")
  list(coef = unname(coef(fit)), vcov = unname(vcov(fit)))
}
refits <- list(
  weibull = function(w, data) {
    hazard_scale(survreg(Surv(left, right, type = "interval2") ~ x + y, data[w > 0, ], w[w > 0]))
  },
  cox = function(w, data) {
    coef(coxph(Surv(time, event) ~ x + y, data[w > 0, ], w[w > 0], ties = "breslow"))
  }
)

answers <- list()
for (name in names(refits)) {
  model <- get(name)
  found <- lapply(designs, function(design) c(model(design), degrees = degf(design)))
  replicated <- withReplicates(jackknife, refits[[name]])
  found$jackknife <- list(
    coef = unname(coef(replicated)), vcov = matrix(vcov(replicated), 2), degrees = degf(jackknife)
  )
  # Two clusterings add their variances, less that of their intersections.
  two_way <- found$clusters$vcov + model(drawn(~period))$vcov - model(drawn(~cell))$vcov
  fewest <- min(length(unique(rows$cluster)), length(unique(rows$period)))
  found$`two-way` <- list(coef = found$clusters$coef, vcov = two_way, degrees = fewest - 1)
  answers[[name]] <- found
}
jsonlite::write_json(answers, "survey.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
