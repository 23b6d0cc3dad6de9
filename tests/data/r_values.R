# Writes r_values.json and spells.csv. From this folder: Rscript r_values.R
suppressMessages({library(glmnet); library(survival); library(jsonlite)})

# glmnet. Its ridge part is relative to sd(y), so the Gaussian response has unit (population) sd.
d <- na.omit(read.csv("../../datasets/airquality.csv"))
x <- as.matrix(d[, -1])
responses <- list(
  gaussian = d$Ozone / sqrt(mean((d$Ozone - mean(d$Ozone))^2)),
  binomial = as.numeric(d$Ozone > 40),
  poisson = d$Ozone
)
nets <- list()
for (family in names(responses)) for (mix in c(1, 0.5)) {
  levels <- c(0.3, 0.05) * if (family == "poisson") 40 else 1
  fit <- glmnet(x, responses[[family]], family, alpha = mix, lambda = levels,
                standardize = FALSE, thresh = 1e-22, maxit = 1e7)
  for (k in seq_along(levels)) nets[[length(nets) + 1]] <- list(
    family = family, l1_ratio = mix, lam = levels[k], params = as.numeric(coef(fit)[, k]))
}

# Simulated start-stop data with ties, delayed entry, strata and a time-varying covariate.
set.seed(1)
spells <- do.call(rbind, lapply(1:80, function(id) {
  cuts <- cumsum(c(sample(0:4, 1), sample(1:6, sample(1:3, 1), TRUE)))
  k <- length(cuts) - 1
  x <- round(rnorm(k), 2)
  data.frame(id, start = cuts[-(k + 1)], stop = cuts[-1], x, z = id %% 2, site = id %% 3,
             event = c(rep(0, k - 1), rbinom(1, 1, plogis(1 + x[k]))))
}))
write.csv(spells, "spells.csv", row.names = FALSE)
cox <- lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
  fit <- coxph(Surv(start, stop, event) ~ x + z + strata(site), spells, cluster = id, ties = ties)
  curve <- survfit(fit, data.frame(x = 0.5, z = 1, site = 1), se.fit = FALSE)
  list(params = unname(coef(fit)), bse_robust = sqrt(diag(fit$var)),
       bse_model = sqrt(diag(fit$naive.var)), concordance = fit$concordance[["concordance"]],
       martingale = unname(resid(fit)), times = curve$time, survival = curve$surv)
})

versions <- paste("glmnet", packageVersion("glmnet"), "and survival", packageVersion("survival"))
write_json(list(computed_with = versions, glmnet = nets, start_stop = cox), "r_values.json",
           digits = NA, auto_unbox = TRUE, pretty = TRUE)
