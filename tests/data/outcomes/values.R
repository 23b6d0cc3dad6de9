# Writes the data sets in this folder, and values.json. Run it here: Rscript values.R
library(MASS)
library(nnet)
library(survival)
library(cmprsk)
library(mice)

errors <- function(fit) sqrt(diag(vcov(fit)))
save <- function(data, name) write.csv(data, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
values <- list()

save(housing, "housing")
for (method in c("logistic", "probit")) {
  fit <- polr(Sat ~ Infl + Type + Cont, housing, weights = Freq, method = method, Hess = TRUE,
              control = list(reltol = 1e-14))
  values[[method]] <- list(params = c(coef(fit), fit$zeta), bse = errors(fit),
                           llf = c(logLik(fit)), aic = AIC(fit), first = fitted(fit)[1, ])
}
fit <- multinom(Sat ~ Infl + Type + Cont, housing, weights = Freq, reltol = 1e-14, trace = FALSE)
values$multinom <- list(params = c(t(coef(fit))), bse = errors(fit), aic = AIC(fit))

save(quine, "quine")
fit <- glm.nb(Days ~ Eth + Sex + Age + Lrn, quine, control = glm.control(1e-13, 100))
values$glm.nb <- list(params = c(coef(fit), 1 / fit$theta), aic = AIC(fit),
                      bse = c(errors(fit), fit$SE.theta / fit$theta^2), deviance = deviance(fit))

# Status 1 is progression to a plasma cell malignancy, and 2 is death before it.
mgus <- with(mgus2, data.frame(time = ifelse(pstat == 1, ptime, futime),
                               status = ifelse(pstat == 1, 1, 2 * death), age, sex, mspike))
save(mgus, "mgus2")
mgus <- na.omit(mgus)
for (cause in 1:2) {
  fit <- crr(mgus$time, mgus$status, with(mgus, cbind(sex == "M", age, mspike)), failcode = cause,
             gtol = 1e-12)
  curve <- predict(fit, c(1, 70, 1.5))
  values[[paste0("crr", cause)]] <- list(
    params = fit$coef, bse = sqrt(diag(fit$var)), llf = fit$loglik,
    incidence = curve[findInterval(c(60, 120, 240), curve[, 1]), 2]
  )
}

imputed <- mice(nhanes, m = 5, seed = 1, printFlag = FALSE)
save(complete(imputed, "long", include = TRUE), "nhanes")
pooled <- function(fits) {
  found <- pool(fits)$pooled
  list(params = found$estimate, bse = sqrt(found$t), df = found$df, fmi = found$fmi,
       pvalues = summary(pool(fits))$p.value)
}
values$pool.lm <- pooled(with(imputed, lm(chl ~ age + bmi)))
values$pool.coxph <- pooled(with(imputed, coxph(Surv(chl, hyp == 1) ~ age + bmi)))

jsonlite::write_json(lapply(values, lapply, unname), "values.json", digits = 10, auto_unbox = TRUE,
                     pretty = TRUE)
